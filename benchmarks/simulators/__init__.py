"""Simulators that share no code with lfibids, so that a mistake made twice cannot hide."""
