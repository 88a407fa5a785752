// What each asynchronous message of a target asks of us (RFC 7143, section 11.9.1).
import { type Departure, RECONNECT } from '../initiator/connection.js';

const LONGEST_WAIT_S = 60;

type Action = { kind: 'sense' | 'ignore' } | { kind: 'leave' | 'drop'; reason: string; departure: Departure };

export function actionFor(header: Buffer): Action {
  switch (header[36]) {
    case 0:
      return { kind: 'sense' };
    case 1:
      return { kind: 'leave', reason: 'the target asked us to log out', departure: RECONNECT };
    case 2:
    case 3: {
      const waitMs = 1000 * Math.min(LONGEST_WAIT_S, header.readUInt16BE(40));
      return { kind: 'drop', reason: 'the target is dropping the connection', departure: { isRestart: true, waitMs } };
    }
    case 4:
      return { kind: 'leave', reason: 'the target asked to negotiate anew', departure: RECONNECT };
    case 5:
      return { kind: 'drop', reason: 'the target is ending our commands', departure: RECONNECT };
    default:
      return { kind: 'ignore' };
  }
}
