import { createHash } from 'node:crypto';
import { Action, keyText, Query, registrantsIn, type Reservations } from '../../../core/protocols/initiator/fencing.js';
import { secondFailure } from '../../../core/runtime/dropped.js';
import { codeOf, invalid, StackError } from '../../../core/runtime/errors.js';
import type { MultipathMap, Registration } from '../../multipath/monitor/index.js';
import type { Fence, Holder } from './fence.js';

/** Write Exclusive, registrants only: all our paths write, and a standby still reads. */
const TYPE = 5;
/** "dmst", and then a hash of the key that was fenced. */
const VACANCY = '0x646d7374';

function vacancyFor(name: string): string {
  return VACANCY + createHash('sha256').update(name).digest('hex').slice(0, 8);
}

/** Afterwards the sessions with `otherKey` have no command left. tgt cannot abort them, so there we wait for them. */
async function preempt(session: Reservations, key: bigint, otherKey: bigint): Promise<void> {
  const request = { key, otherKey, type: TYPE };
  await session.send({ ...request, action: Action.PREEMPT_AND_ABORT }).catch(async (error: unknown) => {
    if (codeOf(error) !== 'EINVAL') throw error;
    await session.send({ ...request, action: Action.PREEMPT });
    await session.drain();
  });
}

/** A persistent reservation on the disk of a map, under the map's key. */
export class ReservationFence implements Fence {
  readonly disk: string;
  readonly mayHaveNamesake = true;
  private readonly registration: Registration;

  constructor(private readonly map: MultipathMap) {
    this.disk = map.wwid;
    this.registration = map.registration;
  }

  name(): string {
    return keyText(this.registration.key!.key);
  }

  describe(holder: string): string {
    return `the host with the key ${holder}`;
  }

  async holder(): Promise<Holder | undefined> {
    const { held } = await this.registration.firstSession().reservation();
    const name = held && keyText(held.key);
    return name === undefined ? undefined : { name, isVacancy: name.length === 18 && name.startsWith(VACANCY) };
  }

  async requireDistinctFrom(holder: Holder): Promise<void> {
    const ours = this.map.paths.map(({ link }) => link.endpoint.rules?.initiator?.toLowerCase());
    // Only LIO is known to confuse two hosts of one name, and it answers this.
    const answer = await this.registration
      .firstSession()
      .query(Query.FULL_STATUS)
      .catch((error: Error) => (codeOf(error) === 'EINVAL' ? Buffer.alloc(0) : Promise.reject(error)));
    const shared = registrantsIn(answer)
      .flatMap(({ key, name }) => (name && keyText(key) === holder.name ? name.split(',', 1) : []))
      .find((name) => ours.includes(name.toLowerCase()));
    if (shared)
      throw invalid(`its holder has our name ${shared}, so it cannot be fenced; give each its own with ?initiator=IQN`);
  }

  take(from: Holder | undefined): Promise<void> {
    const { registration } = this;
    return this.map.turn.run(async () => {
      const session = registration.firstSession();
      const ours = registration.key!;
      try {
        await registration.register(session, registration.registering(ours.key, ours.persists));
        await this.reserve(session, ours.key, from);
      } catch (error) {
        // If the reservation may be ours by now, to unregister would open the disk to everybody.
        if (codeOf(error) === 'EPERM')
          await registration.register(session, registration.registering(0n, ours.persists)).catch(secondFailure);
        registration.status = 'unset';
        throw error;
      }
      registration.pinned = ours;
      await registration.spread(session);
    });
  }

  async isHeld(): Promise<boolean> {
    const holder = this.registration.isFenced ? undefined : await this.holder();
    return !this.registration.isFenced && holder?.name === this.name();
  }

  stopWrites(): void {
    this.registration.setFenced(true);
  }

  vacancyAfter({ name, isVacancy }: Holder): string | undefined {
    if (!isVacancy) return vacancyFor(name);
    return name === vacancyFor(this.name()) ? undefined : name;
  }

  /** The reservation lies with one session, which may be gone. To preempt our own key moves it to one that is there. */
  release(vacancy: string | undefined): Promise<void> {
    const { registration } = this;
    return this.map.turn.run(async () => {
      const session = registration.firstSession();
      const { key, persists } = registration.key!;
      registration.status = 'unset';
      await preempt(session, key, key);
      if (vacancy === undefined) await session.send({ action: Action.RELEASE, key, type: TYPE });
      await registration.register(session, {
        ...registration.registering(BigInt(vacancy ?? 0), persists),
        action: Action.REGISTER,
        key,
      });
    });
  }

  leave(): void {
    this.registration.pinned = undefined;
    this.registration.setFenced(false);
  }

  private async reserve(session: Reservations, key: bigint, from: Holder | undefined): Promise<void> {
    const { held } = await session.reservation();
    // If this session left the vacancy, registering has just given that our key.
    const isExpected = held && (keyText(held.key) === from?.name || (from?.isVacancy && held.key === key));
    if (held && !isExpected) throw new StackError('EPERM', 'the reservation has just changed hands');
    if (held) await preempt(session, key, held.key);
    else await session.send({ action: Action.RESERVE, key, type: TYPE });
    // Any registrant could write. One that has just left by itself makes a conflict.
    for (const other of new Set((await session.keys()).keys)) {
      if (other === key) continue;
      await preempt(session, key, other).catch((error: Error) => codeOf(error) === 'EPERM' || Promise.reject(error));
    }
    if ((await session.reservation()).held?.key !== key)
      throw new StackError('EPERM', 'the reservation has just changed hands');
  }
}
