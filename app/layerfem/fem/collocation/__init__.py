"""Gauss collocation on an interval: equations of any order, with any conditions."""
