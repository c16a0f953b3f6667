// The section of an L-angle: 20 mm of laminate on a tool of 10 mm, in millimetres.
//     gmsh -2 -order 2 angle.geo
radii[] = {5, 15, 35};
leg = 80;
Point(1) = {0, 0, 0};
For i In {0:2}
  r = radii[i];
  p = 10 * (i + 1);
  Point(p) = {-leg, r, 0};
  Point(p + 1) = {0, r, 0};
  Point(p + 2) = {r, 0, 0};
  Point(p + 3) = {r, -leg, 0};
  Line(p) = {p, p + 1};
  Circle(p + 1) = {p + 1, 1, p + 2};
  Line(p + 2) = {p + 2, p + 3};
EndFor
For i In {1:2}
  p = 10 * i;
  Line(p + 5) = {p + 3, p + 13};
  Line(p + 6) = {p + 10, p};
  Curve Loop(i) = {p, p + 1, p + 2, p + 5, -(p + 12), -(p + 11), -(p + 10), p + 6};
  Plane Surface(i) = {i};
EndFor
Physical Surface("tool") = {1};
Physical Surface("laminate") = {2};
Physical Curve("back") = {10:12, 15, 16};
Physical Curve("face") = {20:22};  // of the tool, under the laminate
Physical Curve("bag") = {30:32, 25, 26};
MeshSize{:} = 6;
