title: Format 1
model: model.pop
set: {a: 1.5}
analyses:
  - hopf: {vary: {tau: 0:2}}
    paper: [{what: Delay, paper: 1.047, popc: points/0/params/tau}]
  - sweep: {vary: {a: 1:2:2}, time: 2}
    quick: {time: 1}
    plot: {measure: mean}
