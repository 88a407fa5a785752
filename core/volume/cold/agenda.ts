import { unpackedBytesOf } from '../maps/packed.js';
import { BLOCK } from '../records/layout.js';
import type { VolumeState } from '../recovery/state.js';

/** A walk reads all the maps, so it waits until it has work for this part of the chunks. */
const MIN_SHARE = { pack: 1 / 128, sweep: 1 / 64, relief: 1 / 4096 };
const MIN_CHUNKS_TO_PACK = 64;
/** While requests go on, data is cold after so many looks, or up to twice as many. */
const LOOKS_UNTIL_COLD = 24;
/** On a fuller volume all data counts as cold, unless LZ4 has left so much of it that packing promises no gain. */
const URGENT = { fill: 0.75, maxRatio: 0.95 };

/** Says which data is cold, and which walks are worth their cost. Chunk numbers are its clock. */
export class Agenda {
  /** Chunks below this are cold. */
  coldBefore = 0;
  /** Chunks below this have had their turn. */
  triedBefore = 0;
  /** How much was unswept when a sweep met damage. Another would meet it too, unless more has been deleted. */
  unsweptAtFailure = 0;
  private coolingBefore = 0;
  private looks = 0;
  private requestsAtLook = -1;

  constructor(private readonly state: Pick<VolumeState, 'maps' | 'space'>) {}

  get isSweepDue(): boolean {
    return this.hasUnswept(MIN_SHARE.sweep);
  }

  /** Whether a sweep may make room for a write that was refused. */
  get isReliefDue(): boolean {
    return this.state.maps.packed.retiredChunks > 0 && this.hasUnswept(MIN_SHARE.relief);
  }

  /** Call it at even intervals. All data is cold if no request has come between two calls. */
  look(requests: number): void {
    const { nextChunk } = this.state.maps;
    if (++this.looks % LOOKS_UNTIL_COLD === 0) {
      this.coldBefore = Math.max(this.coldBefore, this.coolingBefore);
      this.coolingBefore = nextChunk;
    }
    if (requests === this.requestsAtLook || this.isUrgent) this.coldBefore = nextChunk;
    this.requestsAtLook = requests;
  }

  isWorthPacking(chunksBefore: number): boolean {
    const { unpackedChunks, liveChunks } = this.state.maps;
    const least = Math.max(MIN_CHUNKS_TO_PACK, liveChunks * MIN_SHARE.pack);
    return Math.min(chunksBefore - this.triedBefore, unpackedChunks) >= least;
  }

  private get isUrgent(): boolean {
    const { space, maps } = this.state;
    const mayGain = unpackedBytesOf(maps) < maps.unpackedChunks * BLOCK * URGENT.maxRatio;
    return mayGain && space.occupied > space.capacity * URGENT.fill;
  }

  private hasUnswept(share: number): boolean {
    const { unsweptChunks, liveChunks, packed } = this.state.maps;
    const hasAny = packed.retiredChunks + packed.differenceChunks > 0;
    return hasAny && unsweptChunks > Math.max(this.unsweptAtFailure, liveChunks * share);
  }
}
