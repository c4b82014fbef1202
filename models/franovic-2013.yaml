title: "Franović et al. 2013: two delay-coupled populations"
text: |
  Franović, Todorović, Vasović and Burić, Phys. Rev. E 87, 012922, Figs. 1 to 6.
  The Hopf curves reproduce. Most of the paper's labels of super- and subcritical do not, nor do its periods, nor its small stable cycle.
model: two_populations
seed: 1

analyses:
  - name: hopf
    title: Hopf curves without and with internal coupling (Figs. 1 and 3)
    hopf:
      vary: {g_c: 0:0.3, tau_c: 0:0.7}
    quick:
      vary: {g_c: 0.1:0.17, tau_c: 0.05:0.15}
    cases: [{set: {g_in: 0}}, {set: {g_in: 0.1}}]

  - name: onset
    title: The first Hopf point, with no internal coupling and no delay (Fig. 1b)
    hopf:
      set: {g_in: 0, tau_c: 0}
      vary: {g_c: 0:0.12}
    plot: []
    paper:
      - {what: The Hopf point g₀, paper: 0.083, popc: points/params/g_c}
      - what: Its criticality
        paper: supercritical
        popc: points/criticality
        note: So there is no small stable cycle beyond it, as in the paper's Fig. 2c.

  - name: attractors
    title: The attractors along g_c (Fig. 2)
    text: Runs from rest and from a spike. Where they differ, rest coexists with the large cycle.
    sweep:
      system: reduced
      set: {g_in: 0, tau_c: 0}
      vary: {g_c: 0.04:0.1:61}
      starts: ["A.x = -b + 0.001", "A.x = 0, B.x = 0"]
      time: 600
      discard: 500
    quick: {vary: {g_c: [0.055, 0.056, 0.058]}, time: 100, discard: 50}
    paper:
      - what: Just past the fold of cycles at 0.055, at g_c = 0.056, a spike leads to
        paper: periodic
        popc: points/g_c=0.056/1/measures/mean(A.x)/class
        note: The fold is at 0.05759. Euler steps of 0.005 give the paper's value.
      - {what: And at g_c = 0.058, paper: periodic, popc: points/g_c=0.058/1/measures/mean(A.x)/class}

  - name: delays
    title: Hopf points along the delay, at g_c = 0.16 (Fig. 3b)
    hopf:
      vary: {tau_c: 0:0.7}
    paper:
      - {what: The first Hopf point in τ_c, paper: supercritical, popc: points/0/criticality}

  - name: bistability
    title: Rest and the large cycle, in both systems (Figs. 4 and 5)
    compare: {time: 120}
    quick: {time: 24}
    cases:
      - {label: "τ_c = 0.06, from rest", set: {tau_c: 0.06}}
      - {label: "τ_c = 0.14", init: "A.x = 0, B.x = 0"}
      - {label: "g_c = 0.14, τ_c = 0.22, from rest", set: {g_c: 0.14, tau_c: 0.22}}
      - {label: "g_c = 0.14, τ_c = 0.22, from a spike", set: {g_c: 0.14, tau_c: 0.22}, init: "A.x = 0, B.x = 0"}
    paper:
      - {what: The reduced system's period, case: "τ_c = 0.14", paper: 3.836, popc: measures/reduced/mean(A.x)/period}
      - what: The exact system's period
        case: "τ_c = 0.14"
        paper: 3.833
        within: 0.01
        popc: measures/exact/mean(A.x)/period
        note: The moment equations, with 3.893, come closer than the reduced ones.
      - what: At (0.14, 0.22) the units rest
        case: "g_c = 0.14, τ_c = 0.22, from rest"
        paper: rest
        popc: measures/exact/mean(A.x)/class
      - what: Or oscillate
        case: "g_c = 0.14, τ_c = 0.22, from a spike"
        paper: periodic
        popc: measures/exact/mean(A.x)/class

  - name: asymmetric
    title: Unequal strengths, and unequal delays (Fig. 6)
    text: Only the sum of the two delays counts, so in the first figure their mean is half of τ_c2.
    hopf: {model: two_populations_asymmetric}
    quick:
      vary: {g_c2: 0.15:0.17, tau_c2: 0.1:0.15}
    cases:
      - {set: {g_c1: 0.05, tau_c1: 0}, vary: {g_c2: 0:1, tau_c2: 0:1.4}}
      - {set: {g_c1: 0.16, tau_c1: 0.6}, vary: {g_c2: 0:0.3, tau_c2: 0:0.7}}

  - name: density
    title: The joint density of the two means, as the noise grows
    simulate:
      time: 3000
      every: 0.015
      discard: 20
      init: "A.x = 0, B.x = 0"
      method: euler
      dt: 0.005
      measures: [cumulant3, cumulant4]
      quantities: mean(A.x)
    quick: {time: 40}
    cases: [{set: {D: 0.0001}}, {set: {D: 0.0014}}]
    plot: {kind: density, quantities: [mean(A.x), mean(B.x)]}
    text: By Euler steps of 0.005, for comparison with the paper's cumulants.
    paper:
      - {what: Third cumulant of x at D = 0.0001, case: D = 0.0001, paper: -0.0032, within: 0.0006, popc: measures/mean(A.x)/cumulant3}
      - {what: Fourth cumulant, case: D = 0.0001, paper: -0.0305, within: 0.003, popc: measures/mean(A.x)/cumulant4}
      - {what: Third cumulant at D = 0.0014, case: D = 0.0014, paper: -0.0245, within: 0.0025, popc: measures/mean(A.x)/cumulant3}
      - {what: Fourth cumulant, case: D = 0.0014, paper: 0.1471, within: 0.015, popc: measures/mean(A.x)/cumulant4}

  - name: breakdown
    title: The breakdown of the closure as the noise grows
    sweep:
      vary: {D: "1e-6:0.01:17:log"}
      init: "A.x = 0, B.x = 0"
      repeats: 2
      time: 100
      compare: true
      measures: [kurtosis]
    quick: {vary: {D: [0.0001, 0.003]}, repeats: 1, time: 20}
    plot:
      - {measure: verdict_moments}
      - {measure: period}
      - {measure: mean, quantity: var(A.x)}
      - {measure: kurtosis}
