// The example: a vibration, seen through a modulator that is not where its dials say.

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
    noise: 0.02,
  },
  output: "example.csv",
};
