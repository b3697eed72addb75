# Weekly CO2 at Mauna Loa, 1958 to 2001, with the automatic model. `strd run` takes the data from statsmodels.
name: co2
source: {path: out/input/co2.csv, time: week, value: co2}
forecast: {horizon: 104}
output: out
