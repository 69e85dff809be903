import fc from 'fast-check';

// A failure must show again on the next run. Set SEED to explore others.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 11_211) });
