# FT with a learning rate tuned on this data.
defaults: [ft1, _self_]

name: ft_tuned
sgd: ${sgd.tuned}
