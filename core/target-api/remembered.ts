import { ignore } from '../runtime/async.js';
import type { LowerDevice, TargetContext } from './target.js';

/** A line's identity: which metadata it has opened, and the settings that messages have changed. A restart finds both again. */
export class Remembered<Settings extends object> {
  /** Once it is set, blank or other metadata is refused. */
  metadata: string | undefined;

  constructor(
    private readonly context: TargetContext,
    readonly settings: Settings,
  ) {
    const known = context.known?.identity;
    if (!known) return;
    const saved = JSON.parse(known) as { metadata?: string; settings: Settings };
    this.metadata = saved.metadata;
    Object.assign(settings, saved.settings);
  }

  get identity(): string {
    return JSON.stringify({ metadata: this.metadata, settings: this.settings });
  }

  /** Call at a resume. */
  save(): void {
    this.context.save().catch(ignore);
  }
}

/** A device that is suspended, or has yet to get its table, cannot be read when a line is loaded. The resume then decides. */
export function canBeRead({ device }: LowerDevice): boolean {
  return !device.obstacle && device.size > 0;
}
