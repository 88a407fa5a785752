/** These take longest. They start first, so that no core is idle at the end. */
const LONG = [
  'contract/registry',
  'cli/recorded-dmsetup',
  'volume/crashes',
  'recorded-real-dmsetup',
  'cache-tools',
  'ceph/ceph',
  'guest/',
];
const rank = (file) => [...LONG, ''].findIndex((part) => file.includes(part));

export default {
  files: ['test/**/*.test.js'],
  // A test in the guest is silent for minutes.
  timeout: '8m',
  workerThreads: false,
  concurrency: 4,
  // The simulators make much short-lived garbage.
  nodeArguments: ['--max-semi-space-size=64'],
  sortTestFiles: (one, other) => rank(one) - rank(other) || one.localeCompare(other),
};
