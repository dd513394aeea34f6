"""What ParaView sees in a result."""

import json
import os
import shutil
import subprocess

FIELDS = ["rho", "control", "log_phi", "log_phi_hat", "reaction_rate"]
PARAVIEW = """
import json, sys
from paraview import simple
reader = simple.OpenDataFile(sys.argv[1]) if sys.argv[2] == "default" else simple.XDMFReader(FileNames=[sys.argv[1]])
times = list(reader.TimestepValues)
glyphs = simple.Glyph(Input=reader, OrientationArray=["POINTS", "control"], ScaleArray=["POINTS", "control"])
total = simple.IntegrateVariables(Input=reader)
seen = []
for t in (times[0], times[len(times) // 2], times[-1]):
    for source in (reader, glyphs, total):
        source.UpdatePipeline(t)
    seen.append({
        "components": {array.GetName(): array.GetNumberOfComponents() for array in reader.PointData},
        "peak": reader.PointData["rho"].GetRange()[1],
        "mass": total.PointData["rho"].GetRange()[0],
        "glyphs": glyphs.GetDataInformation().GetNumberOfCells(),
        "bounds": reader.GetDataInformation().GetBounds(),
    })
print("SEEN" + json.dumps({"times": times, "seen": seen}))
"""


def seen_by_paraview(folder, reader, scratch):
    (scratch / "look.py").write_text(PARAVIEW)
    arguments = [shutil.which("pvpython"), scratch / "look.py", folder / "solution.xdmf", reader]
    # ParaView brings its own Python and MPI.
    environment = {"PATH": os.defpath, "HOME": str(scratch)}
    run = subprocess.run(arguments, capture_output=True, text=True, timeout=200, env=environment)
    assert "SEEN" in run.stdout, run.stderr
    return json.loads(run.stdout.split("SEEN")[1])
