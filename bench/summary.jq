# Turns lines of "measure side value unit" into the benchmark's result. A ratio is one of medians,
# and above 1 always favours libcbt.
def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;

[inputs | split(" ") | {measure: .[0], side: .[1], value: (.[2] | tonumber), unit: .[3]}]
| . as $samples
| (map([.measure, .side]) | reduce .[] as $key ([]; if any(. == $key) then . else . + [$key] end))
| map(. as [$measure, $side]
      | [$samples[] | select(.measure == $measure and .side == $side)]
      | {measure: $measure, side: $side, unit: .[0].unit}
        + (map(.value) | {samples: length, median: median, min: min, max: max}))
| . as $figures
| {
    machine: $machine,
    quick: $quick,
    figures: $figures,
    ratios: [
      $targets[0][]
      | . as $target
      | [.over[] as $side | $figures[] | select(.measure == $target.measure and .side == $side)]
      | select(length == 2)
      | (.[0].median / .[1].median) as $ratio
      | {"label": $target.label, ratio: $ratio, target: $target.least, chart: ($target.chart == true),
         met: (if $target.least then $ratio >= $target.least else null end)}
    ]
  }
