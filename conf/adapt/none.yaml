name: none
recenter: null
supervised: null
