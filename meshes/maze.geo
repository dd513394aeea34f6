// A 3 x 2 room with two staggered walls. The only way across is an S.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 2};
Rectangle(2) = {0.95, 0, 0, 0.1, 1.3};
Rectangle(3) = {1.95, 0.7, 0, 0.1, 1.3};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2, 3}; Delete; };
