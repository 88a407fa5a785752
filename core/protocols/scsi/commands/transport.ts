import type { Departure } from '../../initiator/connection.js';
import type { Watchdog } from '../../initiator/watchdog.js';

export interface ScsiCommand {
  lun: Buffer;
  cdb: Buffer;
  /** At most one of them. */
  into?: Buffer | undefined;
  data?: Buffer | undefined;
  /** Whether it changes the disk, and whether it may rightly take long. */
  changes?: boolean;
  slow?: boolean;
  /** It begins only once every older command to the unit has ended, whichever session sent that. */
  isOrdered?: boolean;
}

export interface ScsiResult {
  status: number;
  sense: Buffer;
  /** Bytes that were really read or written. */
  transferred: number;
}

/** What carries SCSI commands to a target. */
export interface ScsiTransport {
  readonly watchdog: Watchdog;
  readonly hasCommands: boolean;
  /** Told of sense data that comes with no command. */
  onSense: (sense: Buffer) => void;
  /** Resolves with whatever the disk answered; rejects only if the session fails. */
  execute(command: ScsiCommand): Promise<ScsiResult>;
  abandon(reason: string, departure?: Departure): void;
  close(): Promise<void>;
}
