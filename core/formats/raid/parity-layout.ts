import { POWERS } from './parity.js';

interface ParityType {
  level: 5 | 6;
  /** md's number for it. */
  layout: number;
  /** The member that holds P in a row, of the `n` that take turns. */
  p: (row: number, n: number) => number;
  /** Where Q is: on the last member, which then takes no turn, or beside P. */
  q?: 'last' | 1 | -1;
  /** The data begins after P, and not on the first member. */
  followsP?: true;
}

const left = (row: number, n: number): number => n - 1 - (row % n);
const right = (row: number, n: number): number => row % n;
const last = (_row: number, n: number): number => n - 1;

export const PARITY_TYPES: Readonly<Record<string, ParityType>> = {
  raid4: { level: 5, layout: 4, p: () => 0 },
  raid5_n: { level: 5, layout: 5, p: last },
  raid5_la: { level: 5, layout: 0, p: left },
  raid5_ra: { level: 5, layout: 1, p: right },
  raid5_ls: { level: 5, layout: 2, p: left, followsP: true },
  raid5_rs: { level: 5, layout: 3, p: right, followsP: true },
  raid6_zr: { level: 6, layout: 8, p: right, q: 1 },
  raid6_nr: { level: 6, layout: 9, p: (row, n) => left(row + 1, n), q: 1 },
  raid6_nc: { level: 6, layout: 10, p: left, q: -1, followsP: true },
  raid6_n_6: { level: 6, layout: 5, p: last, q: 'last' },
  raid6_la_6: { level: 6, layout: 16, p: left, q: 'last' },
  raid6_ra_6: { level: 6, layout: 17, p: right, q: 'last' },
  raid6_ls_6: { level: 6, layout: 18, p: left, q: 'last', followsP: true },
  raid6_rs_6: { level: 6, layout: 19, p: right, q: 'last', followsP: true },
};

/** One chunk of each member. */
export interface Row {
  /** The member of each cell: the data in order, then P, then Q. */
  members: number[];
  /** For each parity, the weight of each data cell. */
  weights: Uint8Array[];
}

export class ParityLayout {
  readonly parities: number;
  readonly dataCells: number;
  private readonly turning: number;
  private readonly rows: Row[] = [];

  constructor(
    private readonly type: ParityType,
    readonly members: number,
    readonly chunk: number,
  ) {
    this.parities = type.q ? 2 : 1;
    this.dataCells = members - this.parities;
    this.turning = type.q === 'last' ? members - 1 : members;
  }

  survives(has: (member: number) => boolean): boolean {
    return this.rowAt(0).members.filter(has).length >= this.dataCells;
  }

  /** The row at this offset of the members. */
  rowAt(offset: number): Row {
    const turn = Math.floor(offset / this.chunk) % this.turning;
    return (this.rows[turn] ??= this.layOut(turn));
  }

  private layOut(row: number): Row {
    const { type, turning } = this;
    const p = type.p(row, turning);
    const parities = !type.q ? [p] : [p, type.q === 'last' ? turning : (p + turning + type.q) % turning];
    const data = Array.from({ length: turning }, (_, i) => (type.followsP ? (p + i) % turning : i)).filter(
      (member) => !parities.includes(member),
    );
    // Weights follow the order of the members. The layouts from DDF count the parities' places too.
    const powerOf = (member: number): number => (type.q === 'last' && member > p ? member - 1 : member);
    const weights = [Uint8Array.from(data, () => 1), Uint8Array.from(data, (member) => POWERS[powerOf(member)]!)];
    return { members: [...data, ...parities], weights: weights.slice(0, parities.length) };
  }
}
