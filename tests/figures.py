"""Every number of a result, by name, through the public interface alone."""

import numpy as np

import gpuwedge as gw

_MEMBERS = {
    gw.Graph: "edges lengths levels weights",
    gw.EdgeCountResult: "statistic pvalue effect_size local_scores graph tests",
    gw.SweepResult: "statistic pvalue best_k results",
    gw.KSampleResult: "statistic pvalue observed expected z graph tests pairs",
    gw.MultiscaleResult: "statistic pvalue effect_size local_scores graph parts",
    gw.Comparison: "statistic pvalue effect_size r_squared dispersion rows strata graph parts "
    "features observations pairs subsets partial_r_squared pseudo_f dispersion_pvalue",
    gw.FeatureMap: "statistic difference pvalue pvalue_adjusted qvalue spread tfce t",
    gw.ObservationMap: "score pvalue_adjusted",
}
_OF_ONE_TEST = "statistic pvalue pvalue_adjusted pvalue_asymptotic null_distribution"


def figures(value, name=""):
    """Return a flat dict of arrays, with names such as "parts.middle.pvalue"."""
    if value is None:
        return {}
    if isinstance(value, gw.ScreenResult):
        rows = value.to_dict()["groups"]
        return {
            column: np.array([row[column] for row in rows])
            for column in rows[0]
            if column != "best"
        }
    if type(value) in _MEMBERS or hasattr(value, "statistic"):
        members = _MEMBERS.get(type(value), _OF_ONE_TEST).split()
        inner = {member: getattr(value, member, None) for member in members}
    elif hasattr(value, "items"):
        inner = value
    else:
        on_host = value.get() if hasattr(value, "get") else value
        return {name: np.from_dlpack(on_host) if hasattr(on_host, "to_device") else np.array(value)}
    flat = {}
    for member, part in inner.items():
        flat |= figures(part, f"{name}.{member}".lstrip("."))
    return flat
