"""Draws the problem of a seed. Its limits lie around what a plain schedule reaches, or at times far beyond that."""

import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
from reference.laws import KELVIN, Kamal, Lethality, Peak
from reference.variants import NoSolution
from reference.volumes import SIGMA

from nonlinear.replay import Replay
from nonlinear.slab import SECONDS, Control, Goal, Slab

KINDS = ("radiation", "kinetics", "melting", "least time", "minimax")

# The ranges of the thickness, the conductivity, the capacity, the plant's temperature, and the Biot number.
MATERIALS = {
    "steel": [(0.01, 0.15), (20, 50), (3.6e6, 5e6), (700, 1250), (0.005, 0.1)],
    "ceramic": [(0.005, 0.05), (1, 4), (1.8e6, 2.6e6), (500, 1100), (0.03, 0.3)],
    "resin": [(0.002, 0.02), (0.2, 0.7), (1.4e6, 2e6), (140, 220), (0.5, 10)],
    "food": [(0.005, 0.04), (0.4, 0.7), (3.4e6, 4.1e6), (125, 140), (2, 50)],
    "wax": [(0.005, 0.04), (0.2, 1), (1.5e6, 2.2e6), (80, 150), (0.7, 20)],
    "alloy": [(0.02, 0.2), (30, 150), (1.5e6, 2.8e6), (350, 900), (0.1, 2)],
}
SUITED = {"radiation": ["steel", "ceramic"], "kinetics": ["resin", "resin", "food"], "melting": ["wax", "wax", "alloy"]}


def short(value, digits=4):
    """Rounds as an engineer would. That also keeps a problem the same under another machine's round-off."""
    return float(f"{value:.{digits}g}")


class Draw(random.Random):
    def log(self, low, high):
        return short(low * (high / low) ** self.random(), 3)

    def chance(self, share):
        return self.random() < share

    def slab(self, kind):
        kinds = [kind, *(other for other in KINDS if other != kind and self.chance(0.15))]
        if not set(kinds) & set(SUITED):
            kinds.append(self.choice(list(SUITED)))
        material = self.choice(SUITED[next(kind for kind in kinds if kind in SUITED)])
        slab = self.body(kinds, material)
        self.plant(slab, material)
        task = self.task(slab)
        self.objectives(slab)
        self.limits(slab, task)
        self.starts(slab)
        return slab

    def body(self, kinds, material):
        thickness, conductivity, capacity, hot, biot = (self.log(*span) for span in MATERIALS[material])
        cold = self.choice([5.0, 20.0, 25.0])
        initial, ambient = (hot, cold) if "kinetics" not in kinds and self.chance(0.25) else (cold, hot)
        transfer = short(biot * conductivity / thickness)
        grids = self.randint(4, 10), self.choice([12, 16, 20, 24])
        slab = Slab(kinds, thickness, capacity, conductivity, initial, ambient - initial, transfer, ambient, *grids)
        between = lambda low, high: short(initial + slab.swing * self.uniform(low, high))
        if "radiation" in kinds:
            slab.emissivity = self.log(0.3, 0.95)
        if self.chance(0.3):
            slab.softening = short(self.uniform(-0.5, 0.5), 2)
        if self.chance(0.2):
            slab.capacity = Peak(
                capacity, self.log(0.3, 3), between(0.3, 0.7), short((hot - cold) * self.log(0.03, 0.2))
            )
        if "melting" in kinds:
            solidus, width = between(0.25, 0.55), self.choice([0, self.log(0.005, 0.1), self.log(0.005, 0.1)])
            latent = short(capacity * (hot - cold) * self.log(0.2, 1.5))
            slab.melting = (latent, solidus, short(solidus + width * (hot - cold)))
        film = transfer + slab.emissivity * SIGMA * (hot + KELVIN) ** 3 * (2 if slab.swing > 0 else 0.6)
        lag = self.heat(slab) / abs(slab.swing) * (thickness / (2.5 * conductivity) + 1 / film)
        seconds = lag * self.log(1.2, 4)
        slab.unit = "s" if seconds < 600 else self.choice(["s", "min", "min" if seconds < 7200 else "h"])
        slab.end = short(seconds / SECONDS[slab.unit], 3)
        if material == "food":
            slab.kinetics = Lethality()
        elif "kinetics" in kinds:
            onset, boost = between(0.55, 0.8), self.choice([0, 0, self.log(1, 10)])
            activation = short((onset + KELVIN) ** 2 / (slab.swing * self.log(0.1, 0.25)))
            heat, speed = short(capacity * slab.swing * self.log(0.05, 0.7)), self.log(2, 8) / seconds / (1 + boost / 3)
            slab.kinetics = Kamal(heat, short(speed), onset, activation, boost, self.choice([1, 1, 2]))
        return slab

    def heat(self, slab):
        """Gives the joules for each square metre that take the slab through its swing."""
        capacity = getattr(slab.capacity, "base", slab.capacity)
        return (capacity * abs(slab.swing) + (slab.melting[0] if slab.melting else 0)) * slab.thickness

    def plant(self, slab, material):
        """A retort has its steam alone. Other plants set the ambient, a fan or a heater, and may heat from within."""
        cools = slab.swing < 0
        names = ["ambient"] if material == "food" else ["ambient", "ambient", "transfer" if cools else "heater"]
        name, power = self.choice(names), self.heat(slab) / (slab.end * SECONDS[slab.unit])
        if name == "ambient":
            off, on = slab.initial, slab.ambient
        elif name == "transfer":
            off, on = short(slab.transfer * self.log(0.01, 0.2)), short(slab.transfer * self.log(1.5, 5))
        else:
            slab.ambient, slab.transfer = slab.initial, short(power / slab.swing * self.log(0.05, 0.5))
            glow = slab.emissivity * SIGMA * (slab.initial + 0.7 * slab.swing + KELVIN) ** 4
            off, on = 0.0, short((power + glow) * self.log(1.2, 2))
        slab.controls.append(self.control(slab, name, off, on, (0.65, 1)))
        if material != "food" and self.chance(0.3):
            name = (
                self.choice(["transfer", "source", "current"][: 1 if cools else 3]) if name != "transfer" else "ambient"
            )
            off, on = 0.0, short(power / slab.thickness * self.log(0.1, 0.6))
            if name == "current":
                current = self.log(5, 500)
                slab.resistance, on = short(on / current**2), current
            if name == "transfer":
                off, on = short(slab.transfer * self.log(0.1, 0.5)), short(slab.transfer * self.log(1.5, 4))
            if name == "ambient":
                off, on = short(slab.ambient - 0.4 * slab.swing), slab.ambient
            slab.controls.append(self.control(slab, name, off, on, (0.2, 0.8)))

    def control(self, slab, name, off, on, shares):
        witness = [short(off + (on - off) * self.uniform(*shares)) for _ in range(3)]
        control = Control(name, min(off, on), max(off, on), abs(on - off), witness, reference=off)
        if name == "heater":  # it has power to spare
            control.upper = short(on * self.log(1, 4))
        form = self.choice(["linear", "linear", "hold", "steps", "none" if slab.controls else "linear"])
        if form == "none":
            control.varies = "none"
        elif form != "steps":
            control.segments = self.choice([n for n in range(2, 7) if slab.steps % n == 0 and slab.steps >= 4 * n])
            control.hold = form == "hold"
        return control

    def task(self, slab):
        """Gives what is to be reached in the end, and lengthens the run until the witness does so."""
        more = "minimum" if slab.swing > 0 else "maximum"
        on = self.choice(["core", "domain"])
        if isinstance(slab.kinetics, Lethality):
            task = Goal(more, "degree", "core", "end", limit=self.log(3, 12))
            slab.controls[0].witness = [short(self.uniform(122, slab.ambient)) for _ in range(3)]
        elif slab.kinetics:
            task = Goal(more, "degree", on, "end", limit=self.choice([0.8, 0.9, 0.95][: 4 - slab.kinetics.order]))
        elif slab.melting and self.chance(0.6):
            share = self.choice([0.5, 0.9, 0.99])
            task = Goal(more, "liquid", on, "end", limit=share if slab.swing > 0 else short(1 - share))
        else:
            task = Goal(more, "T", on, "end", limit=short(slab.initial + slab.swing * self.uniform(0.45, 0.7)))
        for _ in range(6):
            replay = Replay(replace(slab, limits=[task]))
            if not replay(replay.witness).violation:
                break
            slab.end = short(1.4 * slab.end, 3)
            first = slab.controls[0]
            on = first.upper if first.reference == first.lower else first.lower
            first.witness = [short(value + 0.15 * (on - value)) for value in first.witness]
        return task

    def objectives(self, slab):
        """The main term is of the order of `scale`, and the controls' own terms are a share of that."""
        scale, swing, timed = self.log(1e-2, 1e4), abs(slab.swing), "least time" in slab.kinds
        target = short(slab.initial + slab.swing * self.uniform(0.5, 0.85))
        rise = 0.0 if timed else self.choice([0.0, short(slab.end * self.log(0.15, 0.5))])
        on = self.choice(["domain", "domain", "core", "skin"])
        squares = (0.2 * swing) ** 2 * (slab.thickness if on == "domain" else 1)
        forms = ["none"] if timed else ["tracking", "tracking", "terminal", "damage", "economy", "economy"]
        form = self.choice(["minimax", "minimax", "minimax", "spread"] if "minimax" in slab.kinds else forms)
        goals = {
            "tracking": Goal(
                "tracking", "T", on, self.choice(["always", "late"]), scale / squares / slab.end, target, rise
            ),
            "terminal": Goal("terminal", "T", on, "end", scale / squares, target),
            "damage": Goal("integral", "damage", "skin", "always", scale / slab.end) if slab.swing > 0 else None,
            "minimax": Goal("minimax", "T", on, "always" if rise else "late", 10 * scale / swing, target, rise),
            "spread": Goal("spread", weight=10 * scale / swing),
        }
        if goal := goals.get(form):
            slab.objectives.append(replace(goal, weight=short(goal.weight, 2)))
        for control in slab.controls:
            economy = not (timed or slab.objectives)
            share = scale * (self.log(0.3, 3) if economy else self.log(1e-5, 0.1))
            share /= slab.end if control.varies == "time" else 1
            charge = self.choice(["cost", "price"] if economy else ["cost", "cost", "price", "none"])
            if charge == "cost" or (charge == "price" and control.reference != control.lower):
                control.cost = short(share / control.size**2, 2)
                if control.name in ("heater", "source", "current") and self.chance(0.3):
                    control.upper = np.inf
            elif charge == "price":
                control.price = short(share / control.size, 2)
            if control.segments and self.chance(0.2):
                steepest = 2 * np.abs(np.diff(control.witness)).max()
                control.slew = short(max(1.1 * steepest, control.size * self.log(0.5, 3)) / slab.end)
        if timed:
            lower, upper = short(slab.end * self.log(0.03, 0.2)), short(slab.end * self.log(1.5, 6))
            price = short(scale / slab.end, 2) if slab.objectives else 1.0
            for control in slab.controls:
                control.cost, control.price = (
                    short(v * price * slab.end / scale, 2) for v in (control.cost, control.price)
                )
            slab.controls.append(Control("duration", lower, upper, slab.end, [slab.end], "none", price=price))

    def limits(self, slab, task):
        has_target = any(goal.target for goal in slab.objectives) and not slab.has("duration")
        caps = [
            Goal("maximum" if slab.swing > 0 else "minimum"),
            Goal("spread"),
            Goal("rate", on=self.choice(["core", "skin"])),
        ]
        caps += [caps[0]] + [Goal("energy")] * slab.has("heater")
        caps = {cap.type: cap for cap in self.sample(caps, self.choice([0, 1, 1, 2]))}.values()
        caps = [cap for cap in caps if all(cap.type != goal.type for goal in slab.objectives)]
        slab.limits = [task] * (not has_target or self.chance(0.3)) + caps
        replay = Replay(slab)
        reached = [rows.max() for rows in replay(replay.witness).limited]
        tight = bool(caps) and task in slab.limits and self.chance(0.25)
        for cap, value in zip(caps, reached[len(reached) - len(caps) :], strict=True):
            factor = self.uniform(0.2, 0.7) if tight else self.choice([1.01, 1.05, 1.2])
            if cap.type in ("maximum", "minimum"):
                value = slab.initial + factor * ((value if cap.type == "maximum" else -value) - slab.initial)
                cap.limit = short(value)
            else:
                cap.limit = short(factor * value)
        if task in slab.limits and self.chance(0.05):  # the plant is too weak, or the time too short
            for control in slab.controls:
                if control.name == "duration":
                    control.upper = slab.end = short(max(0.25 * slab.end, 1.2 * control.lower))
                    control.witness = [slab.end]
            if not slab.has("duration"):
                slab.end = short(0.25 * slab.end)

    def starts(self, slab):
        """A plant that starts switched off is in a flat region: nothing melts, cures or glows there."""
        for control in slab.controls:
            top = min(control.upper, control.lower + 4 * control.size)
            starts = [None, None, control.lower, top, short(self.uniform(control.lower, top))]
            control.start = self.choice(starts)


def draw(seed):
    """Draws again where the independent solver cannot step the witness, as it could judge nothing there."""
    stream = Draw(seed)
    while True:
        with suppress(NoSolution):
            return stream.slab(KINDS[seed % len(KINDS)])
