# The paper's FT[2].
defaults: [ft1, _self_]

name: ft2
sgd: ${sgd.second}
