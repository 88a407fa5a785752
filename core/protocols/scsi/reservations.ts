import { StackError } from '../../runtime/errors.js';
import { Query, type Reservations } from '../initiator/fencing.js';
import { cdb, type LogicalUnit, Op } from './commands/logical-unit.js';

const ANSWER_BYTES = 8192;
const HEADER_BYTES = 8;
const KEY_BYTES = 8;
const RESERVATION_BYTES = 16;
const PARAMETER_BYTES = 24;
const PERSISTS = 0x01;
const ON_ALL_PORTS = 0x04;

export function reservationsOf(unit: LogicalUnit): Reservations {
  async function query(action: number): Promise<Buffer> {
    const request = cdb(Op.PERSISTENT_RESERVE_IN, 10, (bytes) => {
      bytes[1] = action;
      return bytes.writeUInt16BE(ANSWER_BYTES, 7);
    });
    const answer = await unit.query(request, ANSWER_BYTES);
    if (action === Query.CAPABILITIES) return answer.subarray(0, HEADER_BYTES);
    const length = HEADER_BYTES + answer.readUInt32BE(4);
    // A key that was cut off would pass for one that was preempted.
    if (length > ANSWER_BYTES) throw new StackError('EMSGSIZE', `its registrations fill over ${ANSWER_BYTES} bytes`);
    return answer.subarray(0, length);
  }

  return {
    query,
    async keys() {
      const answer = await query(Query.KEYS);
      const length = Math.floor((answer.length - HEADER_BYTES) / KEY_BYTES);
      const keys = Array.from({ length }, (_, i) => answer.readBigUInt64BE(HEADER_BYTES + KEY_BYTES * i));
      return { generation: answer.readUInt32BE(0), keys };
    },
    async reservation() {
      const answer = await query(Query.RESERVATION);
      const held =
        answer.length >= HEADER_BYTES + RESERVATION_BYTES
          ? { key: answer.readBigUInt64BE(HEADER_BYTES), scope: answer[21]! >> 4, type: answer[21]! & 15 }
          : undefined;
      return { generation: answer.readUInt32BE(0), held };
    },
    async send({ action, key = 0n, otherKey = 0n, type = 0, persists, onAllPorts }) {
      const data = Buffer.alloc(PARAMETER_BYTES);
      data.writeBigUInt64BE(key, 0);
      data.writeBigUInt64BE(otherKey, KEY_BYTES);
      data[20] = (persists ? PERSISTS : 0) | (onAllPorts ? ON_ALL_PORTS : 0);
      const fill = (bytes: Buffer): void => {
        bytes.set([action, type], 1);
        bytes[8] = PARAMETER_BYTES;
      };
      await unit.run({ cdb: cdb(Op.PERSISTENT_RESERVE_OUT, 10, fill), data, slow: true });
    },
    async drain() {
      await unit.run({ cdb: cdb(Op.TEST_UNIT_READY, 6), isOrdered: true, slow: true });
    },
  };
}
