title: "O'Keeffe and Strogatz 2016: excitable and oscillating phase units"
text: |
  O'Keeffe and Strogatz, Phys. Rev. E 93, 062203, Figs. 2 to 13.
  The stability diagrams reproduce. The oscillation at K = −4.15 exists for the pulse of r = 0.99, which the paper simulates, but not for the delta function that it analyses.
model: rotators_broad
seed: 1

analyses:
  - name: activity
    title: The activity of 10⁴ units beside the reduction (Fig. 2)
    text: The cycle barely attracts, with a multiplier of 0.999, so the fluctuations of 10⁴ units carry them off it. With N = 10⁵ the reduction holds over this time.
    compare: {time: 60, dt: 0.005}
    quick: {time: 10, dt: 0.02, set: {N: 500}}
    cases:
      - {label: low activity, set: {K: 3}, init: "P.theta ~ Normal(2.5, 0.3)"}
      - {label: high activity, set: {K: 7.5}}
      - {label: oscillating, model: rotators_narrow, init: "P.theta ~ Lorentzian(0, 0.648)", dt: 0.001}
    paper:
      - {what: The reduction at low activity, case: low activity, paper: holds, popc: verdict}
      - {what: And at high activity, case: high activity, paper: holds, popc: verdict}

  - name: frequencies
    title: Each unit's mean frequency (Fig. 3)
    simulate: {time: 400, discard: 100, dt: 0.01, every: 1, units: 1000, set: {N: 1000}}
    quick: {time: 110}
    cases:
      - {label: low activity, set: {K: 3.5}, init: "P.theta ~ Normal(2.5, 0.3)"}
      - {label: high activity, set: {K: 7.5, gamma: 0.2}}
    plot: {kind: frequencies}

  - name: broad
    title: Stability diagrams for the broad pulse (Figs. 4, 5 and 9)
    bifurcations: {}
    cases:
      - {set: {mu: 0}, vary: {K: 0:6, gamma: 0.01:0.3}}
      - {set: {mu: 0.5}, vary: {K: 0:3, gamma: 0.005:0.15}}
      - {set: {mu: -15}, vary: {K: 0:60, gamma: 0.02:4}}
    paper:
      - {what: "The cusp's K at μ = 0", paper: 2.27, popc: points/kind=cusp/params/K}
      - {what: Its γ, paper: 0.22, popc: points/kind=cusp/params/gamma}

  - name: inhibitory
    title: Hopf and homoclinic curves for the broad pulse (Figs. 6 and 7)
    bifurcations: {cycles: true}
    quick: {cycles: false, vary: {gamma: 0.2:0.7}}
    cases:
      - {set: {mu: 3}, vary: {K: -8:-1, gamma: 0.02:1.2}}
      - {set: {mu: 4}, vary: {K: -10:-1, gamma: 0.02:1.6}}
    paper:
      - {what: Bogdanov–Takens points at μ = 3, paper: 1, popc: points/kind=bogdanov_takens/count}
      - {what: The Hopf curve there, paper: subcritical, popc: curves/kind=hopf/criticality/5}
      - {what: Bogdanov–Takens points at μ = 4, case: mu = 4, paper: 2, popc: points/kind=bogdanov_takens/count}

  - name: portraits
    title: Phase portraits at μ = 4 (Fig. 8)
    portrait: {set: {mu: 4, gamma: 0.1}}
    cases: [{set: {K: -3}}, {set: {K: -5.5}}]

  - name: branches
    title: The activity along the coupling (Fig. 10)
    bifurcations: {}
    cases:
      - {set: {gamma: 0.05, mu: 0}, vary: {K: 0:8}}
      - {set: {gamma: 0.2, mu: 3}, vary: {K: -8:0}}
      - {set: {gamma: 0.1, mu: 4}, vary: {K: -10:0}}
      - {set: {gamma: 0.15, mu: -15}, vary: {K: 0:60}}
    plot: {quantity: sigma}

  - name: narrow
    title: The stability diagram for the narrow pulse (Figs. 11 and 12)
    bifurcations:
      model: rotators_narrow
      set: {r: 1}
      vary: {K: -5:-3, gamma: 0.005:0.5}
      cycles: true
    quick: {cycles: false}

  - name: cycles
    title: The cycles of the narrow pulse (Fig. 13)
    bifurcations: {model: rotators_narrow, vary: {K: -4.5:-4}, cycles: true}
    quick: {cycles: false}
    cases: [{set: {r: 1}}, {set: {r: 0.99}}]
    plot: {quantity: sigma}
    paper:
      - {what: The narrow pulse's Hopf point, paper: supercritical, popc: points/kind=hopf/criticality}
      - what: The stable cycle reaches K = −4.15, for r = 1
        paper: -4.15
        within: 0.015
        popc: intervals/stable_cycle/0/1
        note: It ends at a fold of cycles before that.
      - {what: And for r = 0.99, case: r = 0.99, paper: -4.15, within: 0.015, popc: intervals/stable_cycle/0/1}

  - name: power
    title: "The open question: how narrow must (1 + cos θ)ⁿ be?"
    text: At μ = −0.6 and γ = 0.01 the first Lyapunov coefficient changes sign between n = 16 and n = 17. A grid scan of other μ and γ, apart from popc, found no supercritical point at a lower n, which is evidence and no proof.
    hopf: {model: rotators_power, vary: {K: -0.2:-0.05}}
    cases: [{set: {n: 16}}, {set: {n: 17}}]
    plot: []
    paper:
      - {what: "The Hopf point at n = 16, as for the broad pulse", paper: subcritical, popc: points/criticality}
      - {what: "At n = 17, as for the narrow pulse", case: n = 17, paper: supercritical, popc: points/criticality}
