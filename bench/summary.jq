# Turns lines of "measure side value unit" into the benchmark's result. A ratio is the median of
# each round's own, so that a drift in the machine's speed cancels. Above 1 always favours libcbt.
def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;

[inputs | split(" ") | {measure: .[0], side: .[1], value: (.[2] | tonumber), unit: .[3]}]
| . as $samples
| (map([.measure, .side]) | reduce .[] as $key ([]; if any(. == $key) then . else . + [$key] end))
| map(. as [$measure, $side]
      | [$samples[] | select(.measure == $measure and .side == $side)]
      | {measure: $measure, side: $side, unit: .[0].unit}
        + (map(.value) | {samples: length, median: median, min: min, max: max}))
| {
    machine: $machine,
    quick: $quick,
    figures: .,
    ratios: [
      $targets[0][]
      | . as $target
      | [.over[] as $side
         | [$samples[] | select(.measure == $target.measure and .side == $side) | .value]]
      | select(all(length > 0))
      | (transpose | map(.[0] / .[1]) | median) as $ratio
      | {"label": $target.label, ratio: $ratio, target: $target.least, chart: ($target.chart == true),
         met: (if $target.least then $ratio >= $target.least else null end)}
    ]
  }
