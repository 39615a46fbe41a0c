# Tuned FT that replays the reference inputs.
defaults: [ft1, _self_]

name: replay
sgd: ${sgd.replay}
replay: true
