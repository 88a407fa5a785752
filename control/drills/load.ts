import { randomBytes } from 'node:crypto';
import { type BlockIo, KiB, MiB, SECTOR } from '../../core/block/block-device.js';
import { sleep, systemClock } from '../../core/runtime/environment.js';

export const DISK_BYTES = 16 * MiB;
const UNIT = 16 * KiB;
const LANES = 8;
const FLUSH_CHANCE = 0.001;
const BACK_OFF_MS = 10;
/** Half of each block cannot be compressed, so that a volume has something to store. */
const FILLER = Buffer.concat([randomBytes(UNIT / 2), Buffer.alloc(UNIT / 2)]);

/** A small, well-mixed generator (mulberry32). */
function seededRandom(seed: number): () => number {
  return () => {
    let mixed = (seed = (seed + 0x6d2b79f5) >>> 0);
    mixed = Math.imul(mixed ^ (mixed >>> 15), mixed | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** Reads and writes a blank disk, and knows what every block must hold. Each lane has blocks of its own. */
export class VerifyingLoad {
  requests = 0;
  failed = 0;
  wrong = 0;
  private stopped = false;
  /** For each block: the version last acknowledged, then those of failed writes since, which may have landed. */
  private readonly versions = Array.from({ length: DISK_BYTES / UNIT }, () => [0]);
  private lastVersion = 0;
  private readonly expected = Buffer.alloc(UNIT);
  private readonly lanes: Promise<void>[];

  constructor(
    private readonly device: BlockIo,
    seed: number,
    private readonly onRequest: (ms: number, hasSucceeded: boolean) => void,
  ) {
    this.lanes = Array.from({ length: LANES }, (_, lane) => this.runLane(lane, seededRandom(seed * LANES + lane)));
  }

  async stop(): Promise<void> {
    this.stopped = true;
    await Promise.all(this.lanes);
  }

  /** Blocks of the disk itself that lack their last acknowledged write. */
  countLost(image: Buffer): number {
    return this.versions.filter((_, block) => !this.isRight(block, image.subarray(block * UNIT, (block + 1) * UNIT)))
      .length;
  }

  private stamp(into: Buffer, block: number, version: number): Buffer {
    if (version === 0) return into.fill(0);
    into.set(FILLER);
    for (let at = 0; at < UNIT; at += SECTOR) {
      into.writeUInt32LE(block * UNIT + at, at);
      into.writeUInt32LE(version, at + 4);
    }
    return into;
  }

  private isRight(block: number, bytes: Buffer): boolean {
    return this.versions[block]!.some((version) => bytes.equals(this.stamp(this.expected, block, version)));
  }

  private async runLane(lane: number, random: () => number): Promise<void> {
    const buffer = Buffer.alloc(UNIT);
    while (!this.stopped) {
      const began = systemClock.now();
      const block = lane + LANES * Math.floor((random() * this.versions.length) / LANES);
      const succeeded = await this.request(block, random(), buffer).then(
        () => true,
        () => false, // It is counted as a failed request.
      );
      this.requests++;
      this.onRequest(systemClock.now() - began, succeeded);
      if (succeeded) continue;
      this.failed++;
      await sleep(systemClock, BACK_OFF_MS);
    }
  }

  private async request(block: number, choice: number, buffer: Buffer): Promise<void> {
    if (choice < FLUSH_CHANCE) return this.device.flush();
    if (choice < 0.5) {
      await this.device.read(block * UNIT, buffer);
      return void (this.wrong += Number(!this.isRight(block, buffer)));
    }
    const version = ++this.lastVersion;
    this.versions[block]!.push(version);
    await this.device.write(block * UNIT, this.stamp(buffer, block, version));
    this.versions[block] = [version];
  }
}
