# Any set of MOABB. The window counts from the start of the set's task interval.
defaults: [files, _self_]

source: mibci.data.sources.public:Moabb
preset:
  classes: {left: left_hand, right: right_hand}
window: ${moabb_window:${data.name},${data.arguments}}
rest_marker: rest
