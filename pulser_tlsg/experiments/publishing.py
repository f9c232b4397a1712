"""The table and the plots of an output folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pulser_tlsg.experiments.folder import PLOTS, TABLE_FILE, Folder
from pulser_tlsg.experiments.plan import Task
from pulser_tlsg.experiments.series import as_markdown, make_series
from pulser_tlsg.experiments.spec import Plot
from pulser_tlsg.experiments.sweeps import Point
from pulser_tlsg.experiments.table import Row, as_csv, make_rows
from pulser_tlsg.storage import write_atomically


def publish(
    folder: Folder, points: Sequence[Point], tasks: Sequence[Task], plots: Mapping[str, Plot]
) -> list[Row]:
    """Write the table and the plots from all that the folder holds."""
    from pulser_tlsg.experiments.plots import draw_plot
    from pulser_tlsg.plotting.export import write_picture

    published, rows = None, []
    # Another shard may finish meanwhile, and this one must not overwrite its table with less.
    while (records := folder.points(tasks)) != published:
        published, rows = records, make_rows(points, tasks, records)
        write_atomically(folder.file(TABLE_FILE), as_csv(rows))
        for name, plot in plots.items():
            if series := make_series(plot, points, rows):
                write_atomically(folder.file(f"{PLOTS}/{name}.md"), as_markdown(plot, series))
                write_picture(draw_plot(plot, series), folder.file(f"{PLOTS}/{name}.png"), dpi=150)
    return rows
