// The SCSI answers of a disk in memory, behind several controllers that each are a port group of ALUA.
import { SECTOR } from '../../../core/block/block-device.js';
import { Op } from '../../../core/protocols/scsi/index.js';
import { type Answer, MAX_TRANSFER_BYTES, type Sense, type Session } from './iscsi-port.js';

export const PORT_STATES = ['optimized', 'non-optimized', 'standby', 'unavailable', 'transitioning'] as const;
export type PortState = (typeof PORT_STATES)[number];

const STATE_CODES: Record<PortState, number> = {
  optimized: 0,
  'non-optimized': 1,
  standby: 2,
  unavailable: 3,
  transitioning: 15,
};
const NOT_READY: Partial<Record<PortState, Sense>> = {
  transitioning: [2, 4, 0x0a],
  standby: [2, 4, 0x0b],
  unavailable: [2, 4, 0x0c],
};
const STATES_CHANGED: Sense = [6, 0x2a, 6];
const UNKNOWN_COMMAND: Sense = [5, 0x20, 0];
const UNKNOWN_FIELD: Sense = [5, 0x24, 0];
const IMPLICIT = 0x10;
const EXPLICIT = 0x20;
const PREFERRED = 0x80;

export interface Controllers {
  readonly states: readonly PortState[];
  /** If so, the first controller is marked as the preferred one. */
  readonly hostsMaySwitch: boolean;
  activate(controller: number): void;
}

function page(code: number, body: number[]): Buffer {
  return Buffer.from([0, code, 0, body.length, ...body]);
}

export class AluaDisk {
  readonly bytes: Buffer;

  constructor(
    size: number,
    private readonly controllers: Controllers,
  ) {
    this.bytes = Buffer.alloc(size);
  }

  /** It hears of each change of the states with its next command. */
  newSession(controller: number, dropsWrites: () => boolean): Session {
    let known = this.controllers.states;
    return (cdb, data) => {
      const { states } = this.controllers;
      if (cdb[0] === Op.INQUIRY) return this.inquiry(cdb, controller);
      if (known !== states) {
        known = states;
        return STATES_CHANGED;
      }
      if (cdb[0] === Op.REPORT_TARGET_PORT_GROUPS) return this.report();
      if (cdb[0] === Op.READ_CAPACITY_16) return this.capacity();
      if (cdb[0] === Op.SET_TARGET_PORT_GROUPS && this.controllers.hostsMaySwitch)
        return void this.controllers.activate(data[7]!);
      const isForMedium = [Op.TEST_UNIT_READY, Op.READ, Op.WRITE, Op.SYNCHRONIZE_CACHE].some((op) => op === cdb[0]);
      if (!isForMedium) return UNKNOWN_COMMAND;
      return NOT_READY[states[controller]!] ?? this.transfer(cdb, dropsWrites() ? Buffer.alloc(0) : data);
    };
  }

  private transfer(cdb: Buffer, data: Buffer): Answer {
    const offset = SECTOR * cdb.readUInt32BE(6);
    const length = SECTOR * cdb.readUInt32BE(10);
    if (cdb[0] === Op.WRITE) data.copy(this.bytes, offset);
    return cdb[0] === Op.READ ? this.bytes.subarray(offset, offset + length) : undefined;
  }

  /** It has no name of its own, so that the drill can give it any. */
  private inquiry(cdb: Buffer, controller: number): Answer {
    if (!cdb[1])
      return Buffer.from([0, 0, 5, 2, 31, IMPLICIT | (this.controllers.hostsMaySwitch ? EXPLICIT : 0), 0, 0]);
    if (cdb[2] === 0x83) return page(0x83, [1, 0x15, 0, 4, 0, 0, 0, controller]);
    return cdb[2] === 0xb0 ? page(0xb0, [0, 0, 0, 0, 0, 0, 0, MAX_TRANSFER_BYTES / SECTOR]) : UNKNOWN_FIELD;
  }

  private capacity(): Buffer {
    const answer = Buffer.alloc(32);
    answer.writeUInt32BE(this.bytes.length / SECTOR - 1, 4);
    answer.writeUInt32BE(SECTOR, 8);
    return answer;
  }

  private report(): Buffer {
    const { states, hostsMaySwitch } = this.controllers;
    const groups = states.flatMap((state, group) => {
      const preference = hostsMaySwitch && group === 0 ? PREFERRED : 0;
      return [STATE_CODES[state] | preference, 0, 0, group, 0, 0, 0, 0];
    });
    return Buffer.from([0, 0, 0, groups.length, ...groups]);
  }
}
