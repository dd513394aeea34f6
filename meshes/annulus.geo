// A ring-shaped track between the radii 0.5 and 1.5.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1.5};
Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Physical Surface("track") = {3};
