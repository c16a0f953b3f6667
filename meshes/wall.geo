// A new wall, 1.2 m thick and 3 m high, on an old slab; both are 6 m long:  gmsh -3 wall.geo
// The cells are hexahedra, which hpcocp splits. `gmsh -3 wall.geo -setnumber fine 0.5` makes a quick mesh.
DefineConstant[fine = 1];
Point(1) = {-2, 0, -0.8};
left[] = Extrude{1.4, 0, 0}{Point{1}; Layers{Round(12*fine)};};
middle[] = Extrude{1.2, 0, 0}{Point{left[0]}; Layers{Round(14*fine)};};
right[] = Extrude{1.4, 0, 0}{Point{middle[0]}; Layers{Round(12*fine)};};
slab[] = Extrude{0, 0, 0.8}{Curve{left[1], middle[1], right[1]}; Layers{Round(10*fine)}; Recombine;};
Extrude{0, 0, 3}{Curve{slab[4]}; Layers{Round(30*fine)}; Recombine;}
Extrude{0, 6, 0}{Surface{:}; Layers{Round(60*fine)}; Recombine;}

e = 1e-3;
Physical Volume("slab") = Volume In BoundingBox{-3, -e, -1, 3, 7, e};
Physical Volume("wall") = Volume In BoundingBox{-1, -e, -e, 1, 7, 4};
Physical Surface("formwork") = {
  Surface In BoundingBox{-0.6 - e, -e, -e, -0.6 + e, 7, 4}, Surface In BoundingBox{0.6 - e, -e, -e, 0.6 + e, 7, 4},
  Surface In BoundingBox{-1, -e, -e, 1, e, 4}, Surface In BoundingBox{-1, 6 - e, -e, 1, 7, 4}
};
Physical Surface("open") = {
  Surface In BoundingBox{-1, -e, 3 - e, 1, 7, 4},
  Surface In BoundingBox{-3, -e, -e, -0.6 + e, 7, e}, Surface In BoundingBox{0.6 - e, -e, -e, 3, 7, e}
};
Physical Surface("ground") = Surface In BoundingBox{-3, -e, -1, 3, 7, -0.8 + e};
Mesh.Binary = 1;
