title: "Burić et al. 2010: one population of noisy excitable units with delay"
text: |
  Burić, Ranković, Todorović and Vasović, Physica A 389, 3956, Figs. 1 to 4.
  The reduced system's stability agrees with the paper at all eight of its points. At e to h, however, the units fire out of step, and the closure is wrong about their variance some 60-fold.
model: one_population
seed: 1

analyses:
  - name: hopf-coupling
    title: Hopf curves in the coupling and the delay (Figs. 1a–c and 2)
    hopf:
      vary: {c: -0.2:0.2, tau: 0:1.5}
    quick:
      vary: {c: 0.06:0.1, tau: 0:0.2}
    cases: [{set: {D: 0}}, {set: {D: 0.001}}, {set: {D: 0.003}}]

  - name: hopf-noise
    title: Hopf curves in the noise and the delay (Fig. 1d–f)
    hopf:
      vary: {D: 0:0.005, tau: 0:1.5}
    quick:
      vary: {D: 0.002:0.003, tau: 0:0.2}
    cases: [{set: {c: -0.05}}, {set: {c: 0.05}}, {set: {c: 0.1}}]

  - name: points
    title: The stability of the points a to h (Fig. 2)
    stability: {roots: 4}
    plot: []
    cases: &points
      - {label: a, set: {c: -0.12, tau: 0.14, D: 0}}
      - {label: b, set: {c: -0.06, tau: 0.11, D: 0}}
      - {label: c, set: {c: -0.06, tau: 0.29, D: 0}}
      - {label: d, set: {c: -0.06, tau: 0.59, D: 0}}
      - {label: e, set: {c: 0.07, tau: 0.09, D: 0.003}}
      - {label: f, set: {c: 0.08, tau: 0.27, D: 0.003}}
      - {label: g, set: {c: 0.05, tau: 0.02, D: 0.002}}
      - {label: h, set: {c: 0.05, tau: 0.29, D: 0.002}}
    paper:
      - {what: Rest is stable at a, case: a, paper: "no", popc: equilibria/stable}
      - {what: Rest is stable at b, case: b, paper: "yes", popc: equilibria/stable}
      - {what: Rest is stable at c, case: c, paper: "no", popc: equilibria/stable}
      - {what: Rest is stable at d, case: d, paper: "yes", popc: equilibria/stable}
      - {what: Rest is stable at e, case: e, paper: "no", popc: equilibria/stable}
      - {what: Rest is stable at f, case: f, paper: "yes", popc: equilibria/stable}
      - {what: Rest is stable at g, case: g, paper: "no", popc: equilibria/stable}
      - {what: Rest is stable at h, case: h, paper: "yes", popc: equilibria/stable}

  - name: exact
    title: The same points beside the exact system (Fig. 3)
    text: The units start slightly apart, since without noise they would otherwise move as one.
    compare:
      time: 150
      set: {N: 95}
      init: A.x ~ Normal(-b + 0.02, 0.002)
    quick: {time: 10, dt: 0.002}
    cases: *points
    paper:
      - {what: The mean of the units rests at b, case: b, paper: rest, popc: measures/exact/mean(A.x)/class}
      - {what: It oscillates at c, case: c, paper: periodic, popc: measures/exact/mean(A.x)/class}
      - {what: It rests at d, case: d, paper: rest, popc: measures/exact/mean(A.x)/class}
      - {what: It rests at f, case: f, paper: rest, popc: measures/exact/mean(A.x)/class}
      - what: The mean field describes the units at f
        case: f
        paper: holds
        popc: verdict
        note: The paper compares only the mean. The units fire out of step, and their variance is near 1.

  - name: frequency
    title: The frequency against the number of units (Fig. 4a)
    sweep:
      vary: {N: "10:640:7:log"}
      repeats: 4
      time: 300
      discard: 50
      measures: [spike_rate, interval_mean]
      threshold: 0
    quick: {vary: {N: [40, 80]}, repeats: 1, time: 70}
    plot: {measure: interval_mean}
    text: The reduced system's period, which the next table has, is 2.828.

  - name: series
    title: The exact and the reduced oscillation (Fig. 4b)
    compare: {time: 100, set: {N: 60}}
    quick: {time: 30}

  - name: validity
    title: Where the mean field holds
    text: The paper has no such map. The curves are the reduced system's, at c = 0.1.
    sweep:
      vary: {D: "1e-5:0.005:14:log", tau: 0:1.5:16}
      time: 60
      compare: true
    quick: {vary: {D: [0.00001, 0.003], tau: [0, 0.1]}, time: 10}
