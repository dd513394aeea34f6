// Three states: a cylinder of radius 1 along the third, from -1 to 1.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, -1, 0, 0, 2, 1};
