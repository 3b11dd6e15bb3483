import re

from vmlmm._files.report import render_report
from vmlmm._results.clustering import clustering_of


def test_the_report_refers_to_nothing_outside_itself(fitted):
    page = render_report(clustering_of(fitted))
    sources = re.findall(r'(?:src|href)="(.{22})', page)
    assert sources == ["data:image/png;base64,"] * 5
    assert "<script" not in page
