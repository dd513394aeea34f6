// Three rooms in a row. The first wall has a window low on one side, and the second has one high on the other.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1.6, 1.6};
Box(2) = {0.94, 0, 0, 0.12, 1.6, 1.6};
Box(3) = {1.94, 0, 0, 0.12, 1.6, 1.6};
Box(4) = {0.9, 0, 0, 0.2, 0.8, 0.8};
Box(5) = {1.9, 0.8, 0.8, 0.2, 0.8, 0.8};
BooleanDifference(6) = { Volume{2}; Delete; }{ Volume{4}; Delete; };
BooleanDifference(7) = { Volume{3}; Delete; }{ Volume{5}; Delete; };
BooleanDifference(8) = { Volume{1}; Delete; }{ Volume{6, 7}; Delete; };
