// The spring-mass example's state space: position x1 and velocity x2, both in [-1, 1].
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Physical Surface("states") = {1};
