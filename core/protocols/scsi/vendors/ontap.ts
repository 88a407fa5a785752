// NetApp's Data ONTAP without ALUA: a path through the partner controller is slower than any direct one.
import { unlessUnsupported } from '../../../runtime/errors.js';
import { cdb, Op } from '../commands/logical-unit.js';
import { inquiryData, otherKind, type Vendor } from './vendor.js';

const NETAPP = [0x0a, 0x98, 0x0a];
const ADAPTER_PAGE = 0x41;
const PROXY_PAGE = 0xc1;
const ANSWER_BYTES = 256;
const Priority = { THROUGH_PARTNER: 1, SOFTWARE_ISCSI: 2, HARDWARE_ISCSI: 3, DIRECT: 4 };

function holds(data: Buffer, at: number, bytes: number[]): boolean {
  return bytes.every((byte, index) => data[at + index] === byte);
}

export const ontap: Vendor = {
  async priority(unit) {
    const request = cdb(Op.NETAPP_QUERY, 10, (bytes) => bytes.set([1, ...NETAPP, ADAPTER_PAGE, 0x80], 2));
    const answer = await unit.query(request, ANSWER_BYTES);
    if (!holds(answer, 4, [...NETAPP, 1])) throw otherKind("NetApp's adapter page");
    const adapter = answer.readUInt32BE() > 8 && answer[8] === ADAPTER_PAGE ? answer.toString('latin1', 12, 18) : '';
    if (/^(ism_sw|iswt)/.test(adapter)) return Priority.SOFTWARE_ISCSI;
    if (adapter === 'ism_sn') return Priority.HARDWARE_ISCSI;
    const proxy = await inquiryData(unit, PROXY_PAGE).catch(unlessUnsupported);
    const isProxy = proxy && holds(proxy, 8, [...NETAPP, 0, PROXY_PAGE, 0]) && proxy[19]! & 0x02;
    return isProxy ? Priority.THROUGH_PARTNER : Priority.DIRECT;
  },
};
