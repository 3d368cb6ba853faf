"""What a method promises, and the combinations that are refused because they promise nothing."""

from tacp_torch.engine.method import Method
from tacp_torch.quantiles import Classwise, Clustered, CoverageFloor, PartitionWise, Quantile, Standard, TailAware
from tacp_torch.quantiles.base import percent

_REUSE = 'the same rows tune the method and set its thresholds, so no guarantee is known. Use tuning="holdout".'


def guarantee_of(method: Method, weighted: bool, num_groups: int | None, unknown_share: float | None) -> str:
    promise = _for_known_classes(method, weighted, num_groups)
    if method.unknown_index is None or _stated(method.quantile, method.alpha) is None:
        return promise
    rows = "Rows of unknown classes" + ("" if unknown_share is None else f", {unknown_share:.1%} in calibration,")
    if method.quantile.covers_unknown:
        return f"{promise} {rows} count as misses in the marginal coverage."
    return f"{promise} That is for known classes. {rows} are always missed."


def _for_known_classes(method: Method, weighted: bool, num_groups: int | None) -> str:
    quantile, promise = method.quantile, _stated(method.quantile, method.alpha)
    if promise is None:
        return f"There is no guarantee, since {type(quantile).__name__} states none."
    conditions = [f"within each of the {num_groups} groups of rows"] * (num_groups is not None)
    if method.confidence is not None:
        each = "" if isinstance(quantile, Standard) and num_groups is None else ", for each threshold on its own"
        conditions.insert(
            0, f"with a probability of at least {percent(method.confidence)} over the calibration rows{each}"
        )
    if conditions:
        opening = ", and ".join(conditions)
        promise = promise if promise[1].isupper() else promise[0].lower() + promise[1:]
        promise = f"{opening[0].upper()}{opening[1:]}: {promise}"
    if not quantile.is_exact:
        return f"{promise}."
    if _reuses_rows(method):
        return (
            f"{promise}; this holds only approximately, because the same rows tune the method and set its "
            'thresholds (tuning="holdout" is exact).'
        )
    premise = "calibration and test rows are exchangeable" + " within each group" * (num_groups is not None)
    if weighted:
        premise = (
            "only the inputs have shifted, and the weights are the true ratios of their new to their old likelihoods"
        )
    elif getattr(quantile, "target", None) is not None:
        premise = "the rows of each class look the same in calibration and in deployment"
    elif type(quantile).compute is Standard.compute and method.allow_empty and method.score.randomized:
        most = f", and at most {percent(1 - method.alpha)} + 1/(n + 1) if n untied scores set the threshold"
        promise += most * (method.confidence is None)
    if method.scaling is not None and method.scaling.is_fitted:
        premise += ", and the scaling was fitted on other rows"
    return f"{promise}; this is exact in finite samples, if {premise}."


def check_confidence(method: Method) -> None:
    quantile = method.quantile
    plain = Standard | PartitionWise | CoverageFloor | Classwise | Clustered | TailAware
    if quantile.is_users_own or not isinstance(quantile, plain):
        raise ValueError(
            f"`confidence` needs thresholds that are conformal quantiles, and no such guarantee is known for "
            f"{type(quantile).__name__}. Use Standard, PartitionWise, CoverageFloor, Classwise, Clustered or TailAware."
        )
    if _reuses_rows(method):
        raise ValueError(f'`confidence` cannot go with tuning="reuse": {_REUSE}')


def check_weights(method: Method) -> None:
    quantile = method.quantile
    if quantile.is_users_own or not isinstance(quantile, Standard | PartitionWise | Classwise):
        raise ValueError(
            f"`weights` give each new row a conformal quantile of its own, and no guarantee is known for that under "
            f"{type(quantile).__name__}. Use Standard, PartitionWise or Classwise."
        )
    if method.confidence is not None:
        raise ValueError(
            "`weights` cannot go with `confidence`, whose bound is for rows that weigh the same. Drop one."
        )
    if method.max_size is not None or (method.unknown_index is not None and quantile.covers_unknown):
        name = "unknown_index" if method.max_size is None else "max_size"
        raise ValueError(
            f"`weights` cannot go with `{name}`: a heavy row can need a set that is sure to hold its label, and no "
            "such set exists then. Drop one."
        )
    if _reuses_rows(method):
        raise ValueError(f'`weights` cannot go with tuning="reuse": {_REUSE}')


def _reuses_rows(method: Method) -> bool:
    return bool(method.grid.varying) and method.tuning == "reuse"


def _stated(quantile: Quantile, alpha: float) -> str | None:
    """A class that changes `compute` does not inherit the promise that was made for another formula."""
    nearest = next(vars(kind) for kind in type(quantile).__mro__ if {"compute", "guarantee"} & set(vars(kind)))
    return quantile.guarantee(alpha) if "guarantee" in nearest else None
