# The result as a table, and as a chart.
def figure:
  if . >= 100 or . <= 0 then round
  else pow(10; 2 - (log10 | floor)) as $scale | (. * $scale | round) / $scale end
  | tostring;

def pad($width): . + (" " * ($width - length) // "");
def align($width): (" " * ($width - length) // "") + .;

def table:
  .machine,
  (if .quick then "A quick run: the sizes are reduced, and the figures mean little." else empty end),
  "",
  ("measure" | pad(25)) + ("side" | pad(17)) + ("median" | align(12)) + "        spread (samples)",
  (.figures[]
   | (.measure | pad(25)) + (.side | pad(17)) + (.median | figure | align(12)) + " " + (.unit | pad(7))
     + if .samples > 1 then "\(.min | figure) to \(.max | figure) (\(.samples))" else "" end),
  "",
  ("comparison" | pad(50)) + ("ratio" | align(7)) + ("target" | align(8)),
  (.ratios[]
   | (.label | pad(50)) + (.ratio | figure | align(7))
     + if .target then (.target | figure | align(8)) + (if .met then "  met" else "  MISSED" end)
       else "" end);

# Bars start at 1 on a logarithmic axis, so that a loss is as long as the same win.
def chart:
  def x: 470 + 60 * ([[., 0.25] | max, 16] | min | log2) | round;
  def text($x; $y; $anchor): "<text x='\($x)' y='\($y)' text-anchor='\($anchor)'>\(@html)</text>";
  [.ratios[] | select(.chart)] as $rows
  | (60 + 26 * ($rows | length)) as $bottom
  | "<svg xmlns='http://www.w3.org/2000/svg' width='800' height='\($bottom + 30)'"
    + " font-family='sans-serif' font-size='13'>",
    "<rect width='100%' height='100%' fill='white'/>",
    ("Speed of libcbt relative to each comparison. Ticks are targets; orange misses one."
     | text(400; 28; "middle")),
    ((0.25, 0.5, 1, 2, 4, 8, 16)
     | "<path d='M\(x) 48V\($bottom)' stroke='\(if . == 1 then "#555" else "#ddd" end)'/>",
       (x as $x | "\(.)x" | text($x; $bottom + 18; "middle"))),
    ($rows | to_entries[] | (56 + 26 * .key) as $y | .value
     | (.label | text(335; $y + 13; "end")),
       "<path d='M\(1 | x) \($y + 8)H\(.ratio | x)' stroke-width='16'"
       + " stroke='\(if .met then "#2b6cb0" else "#dd6b20" end)'/>",
       "<path d='M\(.target | x) \($y - 3)v22' stroke='black' stroke-width='2'/>",
       ("\(.ratio | figure)x" | text(785; $y + 13; "end"))),
    "</svg>";
