"""Nipype graphs, and running them."""

from lfibids.workflows.fit import init_fit_wf

__all__ = ["init_fit_wf"]
