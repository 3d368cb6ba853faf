"""Many calibration and test splits of one pool, as one batched computation."""

from tacp_torch.support.moved import Discarded as _ScoredRows  # noqa: F401 (an old pickle of a Pool names it)
from tacp_torch.trials.pool import Pool, run_trials
from tacp_torch.trials.results import TrialResult

__all__ = ["Pool", "TrialResult", "run_trials"]
