"""A gate's promises in words."""

from tacp_torch.quantiles.promise import percent


def guarantee_of(error: float | None, confidence: float, lost: float | None, groups: int, has_unknown: bool) -> str:
    sentences = []
    if error is not None:
        sentences.append(
            f"With a probability of at least {percent(confidence)} over the calibration rows, at most "
            f"{percent(error)} of the accepted rows are wrong."
        )
    if lost is None:
        sentences.append("There is no promise for any one class or band.")
    else:
        whose = "all rows" if groups == 1 else f"the rows of each of the {groups} groups of classes"
        sentences.append(
            f"On average over calibrations, at most {percent(lost)} of {whose} are accepted under a wrong label."
        )
    sentences.append("This is exact in finite samples, if the calibration rows are a random sample of those served.")
    if has_unknown:
        sentences.append(_of_unknown_rows(error, lost))
    return " ".join(sentences)


def _of_unknown_rows(error: float | None, lost: float | None) -> str:
    if lost is None:
        return "Rows of unknown classes count as wrong."
    if error is None:
        return "Rows of unknown classes are in no group, so nothing is promised of them."
    return (
        "Rows of unknown classes count as wrong among the accepted rows. They are in no group, so the second promise "
        "says nothing of them."
    )
