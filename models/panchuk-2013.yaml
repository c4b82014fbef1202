title: "Panchuk et al. 2013: two excitable units with three delays"
text: |
  Panchuk, Rosin, Hövel and Schöll, Int. J. Bifurcation Chaos, Figs. 2, 3, 5, 6, 8 and 11 to 14.
  There is no noise and no averaging here, so the mean field is the system itself, and runs use its adaptive steps. A spike is an upward crossing of 0. Maps leave out the points whose intervals are not all alike.
model: delay_motif

analyses:
  - name: series
    title: Coherent spiking (Figs. 2 and 10)
    simulate: &long
      system: reduced
      time: 600
      discard: 300
      threshold: 0
      measures: [class, interval_mean, interval_std, phase_relation, autocorrelation_peak]
      quantities: [mean(A.x), mean(B.x)]
    cases:
      - {label: "K = 0.05, τ_K = 3", set: {K: 0.05}}
      - {label: "K = 0.5, τ_K = 3"}
      - {label: "K = 0.5, τ_K = 2", set: {tau_K1: 2, tau_K2: 2}}
      - {label: "K = 0.5, τ_K = 4", set: {tau_K1: 4, tau_K2: 4}}
      - {label: "τ_K1 = 0.5, τ_K2 = 2", set: {tau_K1: 0.5, tau_K2: 2}}
      - {label: "τ_K1 = 3.6, τ_K2 = 9", set: {tau_K1: 3.6, tau_K2: 9}}
    plot: {quantities: [mean(A.x), mean(B.x)], discard: 588}
    paper:
      - {what: "Interval at K = 0.05, τ_K = 3", case: "K = 0.05, τ_K = 3", paper: 6, within: 0.06, popc: measures/mean(A.x)/interval_mean}
      - {what: "Interval at K = 0.5, τ_K = 3", case: "K = 0.5, τ_K = 3", paper: 3, within: 0.03, popc: measures/mean(A.x)/interval_mean}
      - {what: Relation there, case: "K = 0.5, τ_K = 3", paper: in-phase, popc: measures/mean(B.x)/phase_relation}
      - {what: "Interval at K = 0.5, τ_K = 2", case: "K = 0.5, τ_K = 2", paper: 2, within: 0.02, popc: measures/mean(A.x)/interval_mean}
      - {what: Relation there, case: "K = 0.5, τ_K = 2", paper: anti-phase, popc: measures/mean(B.x)/phase_relation}
      - {what: "Interval at K = 0.5, τ_K = 4", case: "K = 0.5, τ_K = 4", paper: 2, within: 0.02, popc: measures/mean(A.x)/interval_mean}
      - {what: Relation there, case: "K = 0.5, τ_K = 4", paper: anti-phase, popc: measures/mean(B.x)/phase_relation}
      - {what: "Interval at τ_K1 = 0.5, τ_K2 = 2", case: "τ_K1 = 0.5, τ_K2 = 2", paper: 0.5, within: 0.005, popc: measures/mean(A.x)/interval_mean}
      - what: Interval at τ_K1 = 3.6, τ_K2 = 9, by eq. 24
        case: "τ_K1 = 3.6, τ_K2 = 9"
        paper: 1.2
        within: 0.012
        popc: measures/mean(A.x)/interval_mean
        note: The interval is near the greatest common divisor of 2τ_C, τ_K1 and τ_K2.

  - name: tongues
    title: The resonance tongues and their law (Fig. 3)
    text: Where N_K τ_K = 2 N_C τ_C in lowest terms, the interval is 2τ_C/N_K, over a width T_f/N_K with T_f = 0.449.
    sweep:
      system: reduced
      vary: {"tau_K1,tau_K2": 0.02:6.2:310}
      time: 300
      discard: 200
      rtol: 1e-6
      threshold: 0
      measures: [interval_mean, interval_std]
      quantities: mean(A.x)
    quick: {vary: {"tau_K1,tau_K2": [2, 3]}}
    plot:
      measure: interval_mean
      below: {interval_std: 0.01}
      overlay:
        label: eqs. 4, 5 and 10
        x: (6*N_C + 0.449*s) / N_K
        y: 6 / N_K
        along: {s: -0.5:0.5}
        for: &resonances
          N_C: [1, 1, 1, 2, 1, 3, 1, 2, 3, 4, 1, 5, 1, 2, 3, 4, 5, 6, 1, 3, 5, 7, 1, 2, 4, 5, 7, 8]
          N_K: [1, 2, 3, 3, 4, 4, 5, 5, 5, 5, 6, 6, 7, 7, 7, 7, 7, 7, 8, 8, 8, 8, 9, 9, 9, 9, 9, 9]

  - name: feedback
    title: Intervals over the feedback's strength and delay (Figs. 5 and 8)
    sweep: &map
      system: reduced
      time: 130
      discard: 100
      rtol: 1e-5
      every: 0.005
      threshold: 0
      measures: [interval_mean, interval_std, autocorrelation_peak, autocorrelation_height]
      quantities: mean(A.x)
    quick: {vary: {K: [0.05, 0.5]}, time: 20, discard: 5}
    cases:
      - {label: equal delays, vary: {K: 0.02:0.82:17, "tau_K1,tau_K2": 0.1:6:60}}
      - {label: τ_K2 = 2, set: {tau_K2: 2}, vary: {K: 0.02:0.82:17, tau_K1: 0.1:6:60}}
    plot: {measure: interval_mean, below: {interval_std: 0.02}}

  - name: threshold
    title: The excitation threshold, with no feedback (Fig. 6)
    sweep:
      system: reduced
      set: {K: 0}
      vary: {C: 0.05:0.8:31, tau_C: 0.1:3:30}
      time: 80
      discard: 50
      rtol: 1e-5
      threshold: 0
      measures: [interval_mean]
      quantities: mean(A.x)
    quick: {vary: {C: [0.1, 0.5], tau_C: [1, 3]}}
    plot:
      measure: interval_mean
      overlay:
        label: eqs. 12, 13 and 15
        along: {C: 0.05:0.8}
        let:
          - a = 1.3
          - level = 1.5 * (C - 2/3 * (1 - C)^1.5)
          - end = -2 * cos((pi/2 - atan(level / sqrt(1 - level^2))) / 3)
        x: C
        y: (a*(2 + end) + 2 - end^2/2 + 0.449 - (a^2 - 1) * log((end + a) / (a - 2))) / 2

  - name: delays
    title: Intervals and autocorrelation over both delays (Figs. 11 and 12)
    sweep: *map
    cases:
      - vary: {tau_K1: 0.125:6:48, tau_K2: 0.125:6:48}
    quick: {vary: {tau_K1: [2, 3], tau_K2: [2, 3]}}
    plot:
      - measure: interval_mean
        below: {interval_std: 0.02}
        overlay: &lines
          label: "some lines of eq. 31, l τ_C + m τ_K1 + n τ_K2 = 0"
          x: s
          y: -(3*l + m*s) / n
          along: {s: 0:6}
          for: {l: [0, 0, 0, -2, -2, -2], m: [1, 2, 1, 1, 2, 1], n: [-1, -1, -2, 1, 1, 2]}
      - {measure: autocorrelation_peak, overlay: *lines}

  - name: bursts
    title: Bursting and its autocorrelation (Figs. 13 and 14)
    simulate: *long
    cases:
      - set: {tau_K1: 2.2, tau_K2: 2}
    plot:
      - {quantities: [mean(A.x), mean(B.x)], discard: 592}
      - {kind: phase, discard: 590}
      - {kind: autocorrelation}
    paper:
      - {what: "The class at τ_K1 = 2.2, τ_K2 = 2", paper: bursting, popc: measures/mean(A.x)/class}
      - {what: The autocorrelation's main peak there, paper: 2.01, popc: measures/mean(A.x)/autocorrelation_peak}
