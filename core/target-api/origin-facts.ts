import type { Facts, Found, RangeFacts } from '../block/facts.js';
import { factsOf } from '../block/handle.js';
import type { LowerDevice } from './target.js';

const PREFIX = 'origin of the ';

export function originIdOf(metadataId: string): string {
  return PREFIX + metadataId;
}

/** An origin has no header, so its facts name the metadata that describes it. Make one just before that metadata is opened. */
export class OriginFacts {
  readonly facts: RangeFacts;
  private readonly metadata: RangeFacts;
  private readonly metadataBefore: Facts;

  constructor(origin: LowerDevice, metadata: LowerDevice) {
    this.facts = factsOf(origin.device);
    this.metadata = factsOf(metadata.device);
    this.metadataBefore = this.metadata.known;
  }

  get isAccepted(): boolean {
    return Boolean(this.facts.known.isAccepted ?? this.metadataBefore.isAccepted);
  }

  /** Whether this host has written to the metadata where it lies now. */
  get isMetadataFamiliar(): boolean {
    return this.metadataBefore.generation !== undefined;
  }

  /** By any metadata. */
  get isDescribed(): boolean {
    return !!this.facts.known.id?.startsWith(PREFIX);
  }

  isDescribedBy(found: Found | undefined): boolean {
    return !!found?.id && this.facts.known.id === originIdOf(found.id);
  }

  /** Metadata that a tool has written anew has no id, and may be anybody's. */
  isAnothers(found: Found | undefined): boolean {
    return this.isDescribed && found?.id !== '' && !this.isDescribedBy(found);
  }

  /** Whether it may hold other bytes than that metadata has seen. */
  hasChanged(found: Found | undefined): boolean {
    if (this.isAccepted || this.facts.known.isBlank) return true;
    const { id } = this.metadata.known;
    if (id && this.facts.known.id === originIdOf(id)) return false;
    return this.isMetadataFamiliar || this.isAnothers(found);
  }

  /** The metadata's own facts do not know a copy of it that lies elsewhere. */
  isNewerThan(found: Found | undefined): boolean {
    if (this.isMetadataFamiliar || this.isAccepted || !this.isDescribedBy(found)) return false;
    return found!.generation! < (this.facts.known.generation ?? 0);
  }

  /** Call once a commit has made the metadata true of the origin. */
  note(more: Facts = {}): Promise<void> {
    const { id = '', generation } = this.metadata.known;
    return this.facts.note({ id: originIdOf(id), generation, isBlank: undefined, ...more });
  }
}
