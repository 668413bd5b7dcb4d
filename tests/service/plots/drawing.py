"""Run a job as the service does, and read back what its plot holds."""

import numpy as np
from matplotlib.text import Text

from harmophase.formats import Channel, Recording
from harmophase_service.arrays import LazyArray
from harmophase_service.jobs import JOBS
from harmophase_service.plots.catalogue import draw
from harmophase_service.settings import Settings

OWN = {"a": [0, -1, 0, 1], "b": [1, 0, -1, 0], "shifts": [0, np.pi / 2, np.pi, 3 * np.pi / 2]}


def run(job, samples=None, plot=None, settings=None, **values):
    settings = settings or Settings()
    if samples is not None and not isinstance(samples, Recording):
        samples = Recording.from_array(samples)
    return JOBS[job].run(JOBS[job].parameters.parse(values, settings), samples, settings, plot)


def sheet_of(*arguments, **values):
    return draw(run(*arguments, **values))


def named(names, samples, unit=None, rate=None):
    return Recording("test", tuple(Channel(name, unit, samples) for name in names), rate)


def sweep(start, stop, count):
    return {"start": start, "stop": stop, "count": count}


def lines(panel, label):
    return [line.get_xydata().T for line in panel.lines if line.get_label() == label]


def line(panel, label):
    (found,) = lines(panel, label)
    return found


def bands(panel, label):
    paths = [path for each in panel.collections if each.get_label() == label for path in each.get_paths()]
    return np.array([(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in paths])


def words(sheet):
    """All of the finished figure's text."""
    return " ".join(text.get_text() for text in sheet.finish().findobj(Text)).replace("\u00a0", " ")


def lazy(count, compute):
    """An array computed from its indices, and the list that gathers the length of each read."""
    reads = []

    def read(_, start, stop):
        reads.append(stop - start)
        return compute(np.arange(start, stop))

    return LazyArray((count,), read), reads
