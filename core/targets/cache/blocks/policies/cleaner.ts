import type { PolicyType } from './policy.js';

/** Writes every dirty block back, and takes no new one. */
export const cleaner: PolicyType = {
  name: 'cleaner',
  cleansAlways: true,
  retired: [],
  create: () => ({ memoryBytes: 0, onHit() {}, onMiss: () => false, onAdded() {}, hintOf: () => 0, victims: () => [] }),
};
