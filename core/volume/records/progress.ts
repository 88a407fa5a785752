// How new a volume is, as one number: its checkpoints, and then the journal records since the last of them.
import type { Found, RangeFacts } from '../../block/facts.js';
import type { Superblock } from './superblock.js';

/** A checkpoint comes long before the journal has so many records. */
const PER_CHECKPOINT = 1_000_000;

export function volumeIdentity({ volumeId }: Pick<Superblock, 'volumeId'>): string {
  return `volume ${volumeId.toString(16)}`;
}

/** `sequence` is that of the last journal record. */
export function generationAt({ generation, journalSequence }: Superblock, sequence: number): number {
  return generation * PER_CHECKPOINT + Math.min(PER_CHECKPOINT - 1, Math.max(0, sequence - journalSequence));
}

/** The last journal record after this checkpoint that the daemon remembers as flushed, or 0. */
export function rememberedFlush({ known }: RangeFacts, superblock: Superblock): number {
  const records = (known.generation ?? 0) - generationAt(superblock, 0);
  const isThisRun = known.id === volumeIdentity(superblock) && !known.isAccepted && records < PER_CHECKPOINT;
  return isThisRun && records > 0 ? superblock.journalSequence + records : 0;
}

/** Without `sequence`, the journal has yet to be read, and only the checkpoints are compared. */
export function requireCurrent(facts: RangeFacts, superblock: Superblock, sequence?: number): void {
  const isSameCheckpoint = Math.floor((facts.known.generation ?? 0) / PER_CHECKPOINT) === superblock.generation;
  const found: Found = {
    id: volumeIdentity(superblock),
    replaces: volumeIdentity({ volumeId: superblock.replaces }),
    generation: sequence === undefined && isSameCheckpoint ? undefined : generationAt(superblock, sequence ?? 0),
  };
  facts.require(found);
}
