import { cleaner } from './cleaner.js';
import type { PolicyType } from './policy.js';
import { mq, smq } from './smq.js';

export type { Policy, PolicyType } from './policy.js';

export const POLICIES: Record<string, PolicyType> = { smq, mq, cleaner, default: smq };
