export type { Zone, ZonedDisk } from './block-device.js';
