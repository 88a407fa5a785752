import { listNames } from './outages.js';

const BURST_MS = 3000;

interface Burst<Level> {
  level: Level;
  /** Whom its first line was about. */
  subject: string;
  held: string[];
}

/** A line begins with the name of what it is about. */
function subjectOf(message: string): string {
  return message.split(': ', 1)[0]!;
}

/** One outage makes every path and map behind it say the same. The first says it at once, and one line follows for the rest. */
export class Bursts<Level> {
  private readonly byTopic = new Map<string, Burst<Level>>();

  constructor(private readonly write: (level: Level, message: string) => void) {}

  /** A line without a topic waits for nothing, so what is held goes ahead of it. */
  add(level: Level, message: string, topic: string | undefined): void {
    if (topic === undefined) {
      this.flush();
      return this.write(level, message);
    }
    const subject = subjectOf(message);
    const burst = this.byTopic.get(topic);
    if (burst && burst.subject !== subject) return void burst.held.push(message);
    if (!burst) {
      setTimeout(() => this.end(topic), BURST_MS).unref();
      this.byTopic.set(topic, { level, subject, held: [] });
    }
    this.write(level, message);
  }

  flush(): void {
    for (const burst of this.byTopic.values()) this.release(burst);
  }

  private end(topic: string): void {
    this.release(this.byTopic.get(topic)!);
    this.byTopic.delete(topic);
  }

  private release({ level, held }: Burst<Level>): void {
    const [first, ...rest] = held.splice(0);
    if (first === undefined) return;
    const subjects = listNames([...new Set(rest.map(subjectOf))]);
    this.write(level, rest.length === 0 ? first : `${first} (and ${rest.length} more like it, for ${subjects})`);
  }
}
