"""Pictures of the fields, each when and where it is greatest."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.output.report.asked import place
from hpcocp.output.report.curves import Curve
from hpcocp.output.report.drawing import COLOURS, WIDTH, Image, Line, canvas, chart, saved
from hpcocp.output.report.sections import Section, mapped, paint_all, pieces
from hpcocp.output.report.study import Study, amount
from hpcocp.output.report.views import Surfaces
from hpcocp.output.result import field_names, open_fields
from hpcocp.units.display import Shown

_HEATER = "#00b4d8"  # a colour that the fields' scale has not
_MOST_CONTROLS = 4
_MOST_STRETCH = 6  # a body more slender than this is not drawn to scale


def pictures(study: Study) -> list[Image]:
    if not study.ended or not (study.folder / "solution.h5").is_file():
        return []
    with open_fields(study.folder) as file:
        names = field_names(file)
        artist = _Artist(study, file)
        images = [*artist.goals(file["fields/0"]), *artist.surfaces.of_sets()]

        def frames_of(name: str) -> Any:
            return file[f"fields/{names.index(name)}"]

        images += artist.draw("state", frames_of("state"), study.state_name.capitalize(), study.state)
        if "stress_ratio" in names:
            images += artist.draw("stress_ratio", frames_of("stress_ratio"), "Stress ratio", Shown())
        elif "von_mises" in names:
            unit = study.units.field("von_mises")
            images += artist.draw("von_mises", frames_of("von_mises"), "Von Mises stress", unit)
        for control in [c for c in study.entries("control").values() if "space" in c["varies"]][:_MOST_CONTROLS]:
            name = control["name"]
            unit = study.units.control(name)
            if name in names:
                images += artist.control(control, frames_of(name), f"Control {name}", unit)
            if f"{name}.sigma" in names:
                images += artist.control(control, frames_of(f"{name}.sigma"), f"Sigma of {name}", unit.difference)
        return images


def _extremes(dataset: Any) -> Array:
    """Gives the least and greatest value. What is not activated yet is NaN, and is left out."""
    ends = np.array([(np.fmin.reduce(piece), np.fmax.reduce(piece)) for piece in pieces(dataset)])
    return np.nan_to_num([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])])


class _Artist:
    """Draws the fields of one file, as suits the dimension of its mesh."""

    def __init__(self, study: Study, file: Any) -> None:
        self._study = study
        self._file = file
        self._times = file["times"][:]
        self._box = _extremes(file["points"])
        self._axes = np.sort(np.argsort(self._box[0] - self._box[1], kind="stable")[: file["cells"].shape[1] - 1])
        self.surfaces = Surfaces(study, file)

    def _when(self, frame: int) -> str:
        return f" at {self._study.moment(self._times[frame])}" if self._study.summary["steps"] else ""

    def goals(self, frames: Any) -> Iterator[Image]:
        """Shows the surface of each goal, when it is furthest off."""
        study = self._study
        shown = set()
        for name, objective in study.entries("objective").items():
            worst = study.summary["levels"].get(f"objective.{name}", {}).get("time", self._times[-1])
            if distance := study.curves("tracking").get(f"objective.{name}.distance"):
                worst = distance.x[distance.y.argmax()]
            frame = int(np.abs(self._times - worst).argmin())
            if (key := (place(objective, ""), frame)) not in shown and key[0]:
                shown.add(key)
                worst = ", its worst moment" if len(self._times) > 1 else ""
                caption = f"{study.state_name.capitalize()} of {key[0]}{self._when(frame)}{worst}"
                names = list(map(str, np.atleast_1d(objective["on"])))
                yield from self.surfaces.of_field(names, frames[str(frame)], caption, study.state)

    def _label(self, axis: int) -> str:
        return self._study.length.heading("xyz"[axis])

    def _frames(self, count: int) -> list[int]:
        return sorted(set(np.linspace(0, len(self._times) - 1, count).round().astype(int).tolist()))

    def _greatest_frame(self, name: str, frames: Any, count: int = 12) -> int:
        """Searches `count` frames and that of the peak, but not the given start. Of equals, the latest counts."""
        peak = self._study.peak("max" if name == "state" else f"{name}.max")
        moments = [np.abs(self._times - peak[0]).argmin()] if peak else []
        searched = sorted({*self._frames(count), *map(int, moments)} - {0}) or [0]
        return max(reversed(searched), key=lambda frame: np.abs(_extremes(frames[str(frame)])).max())

    def draw(self, name: str, frames: Any, title: str, unit: Shown) -> Iterator[Image]:
        if len(self._axes) == 1:
            yield self._profiles(frames, title, unit)
            return
        shown = {self._greatest_frame(name, frames)}
        kinds = {goal.get("type") for goal in self._study.entries("objective").values()}
        if name == "state" and "terminal" in kinds:
            shown.add(len(self._times) - 1)
        for frame in sorted(shown):
            yield from self._in_body(frames[str(frame)], title + self._when(frame), unit)

    def control(self, control: dict[str, Any], frames: Any, title: str, unit: Shown) -> Iterator[Image]:
        if len(self._axes) == 1:
            yield self._profiles(frames, title, unit)
            return
        frame = self._greatest_frame(control["name"], frames)
        field = frames[str(frame)]
        caption = title + self._when(frame) * ("time" in control["varies"])
        on_boundary = control["type"] in ("flux", "dirichlet")
        if on_boundary and len(self._axes) == 2:
            yield Image(f"{caption}, where it is not 0", self._on_outline(field, unit))
        elif on_boundary and self.surfaces.sets:
            names = list(map(str, np.atleast_1d(control.get("on", ""))))
            yield from self.surfaces.of_field(names, field, caption, unit)
        else:
            yield from self._in_body(field, caption, unit)

    def _on_outline(self, field: Any, unit: Shown) -> str:
        """A field on edges has no area to paint, so its nodes are dots."""
        values = mapped(field)
        nodes = np.flatnonzero(values)
        body = Section(self._box, self._axes.tolist(), 0.0)
        paint_all([body], self._file, np.zeros(len(values)), 0.0, 1.0)
        picture, axes = self._painted(body, body.pixels() + 0.45, "Greys", 0.0, 1.0)[:2]
        places = self._study.length(mapped(self._file["points"])[nodes][:, self._axes])
        dots = axes.scatter(*places.T, c=unit(values[nodes]), s=16, cmap="inferno", clip_on=False, rasterized=True)
        picture.colorbar(dots, label=unit.symbol, aspect=14)
        return saved(picture, cropped=True)

    def _in_body(self, field: Any, caption: str, unit: Shown) -> Iterator[Image]:
        low, high = _extremes(field)
        yield from self.surfaces.of_field(["", "exposed"], field, caption, unit)
        peak = np.argmax(mapped(field) == (high if high >= -low else low))
        low, high = (low, high) if high - low > 1e-12 * abs(high) else (low - 1, high + 1)
        margin = 1e-6 * (self._box[1] - self._box[0])  # a plane in the surface would cut no cell
        through = np.clip(self._file["points"][peak], self._box[0] + margin, self._box[1] - margin)
        sections = [Section(self._box, pair, through[3 - sum(pair)]) for pair in itertools.combinations(self._axes, 2)]
        paint_all(sections, self._file, field, low, high)
        for section in sections:
            position = amount(round(self._file["points"][peak, section.normal], 12) + 0.0, self._study.length)
            where = f", in the plane {'xyz'[section.normal]}={position}" if len(self._axes) == 3 else ""
            where += ", with the heaters projected on it" * bool(where and self._study.summary.get("heaters"))
            yield Image(caption + where, self._framed(section, low, high, unit))

    def _painted(self, section: Section, pixels: Array, colours: str, low: float, high: float) -> tuple[Any, Any, Any]:
        """Gives the figure, its axes, and the image in them."""
        width, height = section.high - section.low
        shape = float(np.clip(height / width, 1 / _MOST_STRETCH, _MOST_STRETCH))
        picture, axes = canvas(float(np.clip(0.6 + 0.65 * WIDTH * shape, 1.7, 3.2)))
        extent = self._study.length(np.column_stack([section.low, section.high]).ravel())
        image = axes.imshow(pixels, extent=extent, aspect=shape * width / height, cmap=colours, vmin=low, vmax=high)
        axes.set(xlabel=self._label(section.axes[0]), ylabel=self._label(section.axes[1]))
        return picture, axes, image

    def _framed(self, section: Section, low: float, high: float, unit: Shown) -> str:
        low, high = unit(low), unit(high)
        picture, axes, image = self._painted(section, low + (high - low) * section.pixels(), "inferno", low, high)
        self._outline_heaters(axes, section)
        picture.colorbar(image, label=unit.symbol, aspect=14)
        return saved(picture, cropped=True)

    def _outline_heaters(self, axes: Any, section: Section) -> None:
        """Projects the heaters along paths on a section. One that is seen along its axis is a circle."""
        axes.set_autoscale_on(False)
        angles = np.linspace(0, 2 * np.pi, 33)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        for name, heater in self._study.summary.get("heaters", {}).items():
            path = np.array(heater["path"])
            path = path[:, section.axes] if path.shape[1] == 3 else path
            is_end_on = np.ptp(path, axis=0).max() < heater["diameter"] / 2
            line = self._study.length(path[0] + heater["diameter"] / 2 * circle if is_end_on else path)
            axes.plot(*line.T, "-" if is_end_on else "--", color=_HEATER, linewidth=1)
            if is_end_on:
                beside = {"xytext": (2, 0), "textcoords": "offset points", "va": "center", "parse_math": False}
                axes.annotate(name, line[0], color=_HEATER, fontsize=7, **beside)

    def _profiles(self, frames: Any, title: str, unit: Shown) -> Image:
        stride = slice(None, None, len(self._file["points"]) // 4000 + 1)
        places = self._study.length(self._file["points"][stride, self._axes[0]])
        order = np.argsort(places)
        lines = []
        for frame, colour in zip(self._frames(5), COLOURS, strict=False):
            label = self._study.moment(self._times[frame]) if self._study.summary["steps"] else "stationary"
            lines.append(Line(label, Curve(places[order], unit(frames[str(frame)][stride][order])), colour))
        return chart(title, lines, self._label(self._axes[0]), unit.symbol)
