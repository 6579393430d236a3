"""A result for people: words, plots, frames and the page. Only the words need no extra."""

from dsht.report.fields import figures_on_meshes
from dsht.report.frames import to_pandas, to_xarray
from dsht.report.page import write_page
from dsht.report.plots.catalogue import plot
from dsht.report.summary import html_summary, text_summary
