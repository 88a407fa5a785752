import { Forwarder } from '../../block/forwarder.js';
import type { Table } from './table.js';

/** A mapped device, as far as the tables above it and the claims need to know it. */
export abstract class Stacked extends Forwarder {
  abstract readonly name: string;
  abstract readonly uuid: string;
  abstract readonly suspended: boolean;
  abstract readonly removed: boolean;
  abstract readonly hasNextTable: boolean;
  abstract readonly openCount: number;
  abstract readonly live: Table | undefined;
  /** The table that is live, or is about to be. */
  abstract get table(): Table | undefined;
}
