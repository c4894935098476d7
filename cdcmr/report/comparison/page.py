"""Render a comparison as a self-contained HTML page without scripts."""

from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from typing import Any

from cdcmr.report import group_by
from cdcmr.report.charts.html import render_chart, render_fill_styles
from cdcmr.report.charts.model import Chart
from cdcmr.report.comparison import figures
from cdcmr.report.comparison.summary import VariantRow, format_variant_label, group_by_setting
from cdcmr.report.comparison.table import build_blocks, find_fastest_variants, format_title
from cdcmr.report.layout import render_html_blocks

INTRODUCTION = (
    "One MapReduce job, run by cdcmr with coded and uncoded shuffles. Each file is mapped on some nodes, its replicas. "
    "A coded message uses what its receivers have mapped to serve several at once. "
    "The load is the bytes of all messages, each counted once, over the bytes that Map gave."
)
NO_NETWORK = "not described (no --network), so the shuffle was planned for bytes"


def render_page(comparison: dict[str, Any]) -> str:
    """Return the whole HTML document."""
    runs, title = comparison["runs"], escape(format_title(comparison))
    settings = _list_settings(comparison)
    definitions = "".join(f"<dt>{name}</dt><dd>{render_html_blocks(lines)}</dd>" for name, lines in settings)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>cdcmr: {title}</title>
<style>{files(__package__).joinpath("page.css").read_text()}{render_fill_styles()}</style>
<h1>{title}</h1>
<p>{INTRODUCTION}</p>
<h2>Results</h2>
{render_html_blocks(build_blocks(comparison))}
{_render_charts(figures.build_main_charts(comparison))}
<h2>Setting</h2>
<dl>{definitions}</dl>
{_render_placement_section(runs)}
<h2>Each node</h2>
<p>From the run of each variant whose shuffle took the median time.</p>
{"".join(_render_node_sections(comparison))}
</html>
"""


def _list_settings(comparison: dict[str, Any]) -> Iterator[tuple[str, Iterable[str]]]:
    """Yield each heading of the section "Setting", with its lines."""
    last = max(reversed(comparison["runs"]), key=lambda row: len(row["nodes"]))
    hosts = group_by(last["nodes"], lambda node: node["host"])
    versions = {"cdcmr": last["version"], **last["setting"]["versions"]}
    if comparison["command"]:
        yield "Command", [comparison["command"]]
    yield "Versions", [", ".join(f"{name} {version}" for name, version in versions.items())]
    yield "Hosts", [f"{host}: {', '.join(node['name'] for node in nodes)}" for host, nodes in hosts.items()]
    networks = group_by_setting(comparison["runs"], "network")
    for labels, row in networks.items():
        yield "Network", [f"for {labels}:"] * (len(networks) > 1) + (row["setting"]["network"] or [NO_NETWORK])


def _render_placement_section(runs: list[VariantRow]) -> str:
    """Return a section with a chart for each distinct placement, or "" if the placements were not stored."""
    if any(row["setting"]["held"] is None for row in runs):
        return ""
    charts = (figures.build_placement_chart(row, labels) for labels, row in group_by_setting(runs, "held").items())
    return f"<h2>Placement</h2>\n{_render_charts(charts)}"


def _render_node_sections(comparison: dict[str, Any]) -> Iterator[str]:
    """Yield a collapsible section for each variant, with its nodes' charts. All charts share their scales."""
    runs, expanded = comparison["runs"], find_fastest_variants(comparison)
    max_seconds = max(row["exclusive_seconds"]["total"] for row in runs)
    max_megabytes = max(node["bytes"]["delivered"] for row in runs for node in row["nodes"]) / figures.MEGABYTE
    for row in runs:
        charts = [figures.build_timeline_chart(row, max_seconds), figures.build_traffic_chart(row, max_megabytes)]
        if row.get("rounds"):  # absent from older reports, and empty if nothing was sent
            charts.append(figures.build_rounds_chart(row))
        attribute = " open" if row in expanded else ""
        label = escape(format_variant_label(row))
        yield f"<details{attribute}><summary>{label}</summary>{_render_charts(charts)}</details>"


def _render_charts(charts: Iterable[Chart]) -> str:
    return f'<div class="panels">{"".join(map(render_chart, charts))}</div>'
