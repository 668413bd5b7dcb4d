// The example: a vibration, seen through a bench with faults and a modulator that is not where its dials say.

/** What the dials say. These go into the form. */
export const NOMINAL = { psi_m: 2, theta: 0, modulation_frequency: 10000 };

export const EXAMPLE = {
  route: "v1/synthesize",
  query: { format: "csv" },
  json: {
    ...NOMINAL,
    delta_psi: 0.15,
    delta_theta: 0.2,
    sample_rate: 200000,
    n_samples: 20001,
    tones: [{ amplitude: 6, frequency: 117 }],
    noise: 0.005,
    bench: { drive: [{ order: 2, size: 0.04, phase: 0.7 }], crosstalk: [{ order: 1, size: 0.03, phase: 0.5 }] },
  },
  output: "example.csv",
};
