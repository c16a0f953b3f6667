"""Renders a result to one PNG for each time, with ParaView.

    pvbatch jobs/render.py results/mould frames [--field state] [--every 1] [--cut x]

A node without a display needs a ParaView that renders off screen, or `xvfb-run pvbatch ...`.
"""

import argparse
from pathlib import Path

from paraview import simple

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("results", type=Path, help="a results folder")
parser.add_argument("frames", type=Path, help="the folder for the pictures")
parser.add_argument("--field", default="state")
parser.add_argument("--every", type=int, default=1, help="renders every so many times, and the last")
parser.add_argument("--cut", choices=["x", "y", "z"], help="cuts the near half away, across this axis")
parser.add_argument("--reader", choices=["xdmf3", "xdmf2"], default="xdmf3")
options = parser.parse_args()

path = options.results / "solution.xdmf"
if not path.is_file():
    parser.error(f"there is no {path}")
reader = (
    simple.Xdmf3ReaderT(FileName=[str(path)]) if options.reader == "xdmf3" else simple.XDMFReader(FileNames=[str(path)])
)
reader.UpdatePipelineInformation()
reader.UpdatePipeline(0.0)
if options.field not in (fields := list(reader.PointData.keys())):
    parser.error(f"there is no field {options.field}; there are {', '.join(fields)}")
times = reader.TimestepValues
times = list(times) if hasattr(times, "__len__") else [times]
times = sorted({*times[:: max(options.every, 1)], *times[-1:]}) or [0.0]

ranges = []
for time in times:  # one colour scale for all frames
    reader.UpdatePipeline(time)
    ranges += reader.PointData[options.field].GetRange()

view = simple.CreateRenderView(ViewSize=[1200, 750], OrientationAxesVisibility=0)
view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
bounds, shown = reader.GetDataInformation().GetBounds(), reader
if "present" in fields:  # a stage shows only once it has arrived
    shown = simple.Threshold(Input=reader, Scalars=["POINTS", "present"], LowerThreshold=0.5, UpperThreshold=1.5)
if options.cut:
    shown = simple.Clip(Input=shown)
    shown.ClipType.Origin = [(bounds[2 * axis] + bounds[2 * axis + 1]) / 2 for axis in range(3)]
    shown.ClipType.Normal = {"x": [1, 0, 0], "y": [0, -1, 0], "z": [0, 0, 1]}[options.cut]
display = simple.Show(shown, view)
display.Ambient, display.Diffuse = 0.65, 0.35  # so that shading hardly shifts the colours
display.LineWidth = 12  # for a 1D mesh
simple.ColorBy(display, ("POINTS", options.field))
colours = simple.GetColorTransferFunction(options.field)
colours.RescaleTransferFunction(min(ranges), max(ranges))
colours.AutomaticRescaleRangeMode = "Never"
display.SetScalarBarVisibility(view, True)
legend = simple.GetScalarBar(colours, view)
legend.TitleColor = legend.LabelColor = [0, 0, 0]
legend.RangeLabelFormat = legend.LabelFormat
clock = simple.Text()
simple.Show(clock, view).Color = [0, 0, 0]

flat = [axis for axis in range(3) if bounds[2 * axis] == bounds[2 * axis + 1]]
view.CameraFocalPoint = [0, 0, 0]
view.CameraPosition = (
    [float(axis == flat[-1]) * (-1 if axis == 1 else 1) for axis in range(3)]
    if flat
    else [1.3 if options.cut == "x" else 0.6, -1, 0.8]
)
view.CameraViewUp = [0, 1, 0] if 2 in flat else [0, 0, 1]
view.ResetCamera(True)

options.frames.mkdir(parents=True, exist_ok=True)
for index, time in enumerate(times):
    view.ViewTime, clock.Text = time, f"t = {time:g}"
    simple.SaveScreenshot(str(options.frames / f"{options.field}-{index:04d}.png"), view)
print(f"{len(times)} frames of {options.field}, from {min(ranges):g} to {max(ranges):g}, are in {options.frames}")
