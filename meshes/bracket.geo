// A steel mould plate in metres, with a bore and three cartridge heaters:  gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.3, 0.2, 0.04};
Cylinder(2) = {0.22, 0.1, 0, 0, 0, 0.04, 0.025};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
For i In {1:3}
  Cylinder(10 + i) = {-0.01 + 0.06*i, 0, 0.015, 0, 0.2, 0, 0.006};
EndFor
// Fragments share their faces, so heat can cross them.
BooleanFragments{Volume{3}; Delete;}{Volume{11:13}; Delete;}

e = 1e-4;
plate() = Volume{:};
plate() -= {11:13};
Physical Volume("plate") = {plate()};
For i In {1:3}
  Physical Volume(Sprintf("heater%g", i)) = {10 + i};
EndFor
cavity() = Surface In BoundingBox{-e, -e, 0.04 - e, 1, 1, 1};
back() = Surface In BoundingBox{-e, -e, -e, 1, 1, e};
bore() = Surface In BoundingBox{0.19, 0.07, -e, 0.25, 0.13, 1};
sides() = Abs(CombinedBoundary{Volume{:};});
sides() -= {cavity(), back(), bore()};
Physical Surface("cavity") = {cavity()};
Physical Surface("back") = {back()};
Physical Surface("bore") = {bore()};
Physical Surface("sides") = {sides()};

Mesh.MeshSizeMax = 0.012;
Mesh.MeshSizeFromCurvature = 10;
Mesh.Binary = 1;
