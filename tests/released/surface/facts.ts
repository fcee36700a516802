/*
 * A surface is a set of facts about subjects, such as the fact `--json` about `flowprism status`. Each fact is
 * worded so that an addition to the program leaves it true.
 */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const fileOf = (area: string) => fileURLToPath(new URL(`../lists/${area}.txt`, import.meta.url));
const [AFTER_SUBJECT, BETWEEN] = [': ', '; '];

export class Facts {
  readonly #bySubject = new Map<string, Set<string>>();

  static recorded(area: string): Facts {
    const facts = new Facts();
    const text = existsSync(fileOf(area)) ? readFileSync(fileOf(area), 'utf8') : '';
    for (const line of text.split('\n').filter(Boolean)) {
      const [subject, ...rest] = line.split(AFTER_SUBJECT);
      facts.add(subject, ...rest.join(AFTER_SUBJECT).split(BETWEEN));
    }
    return facts;
  }

  get size(): number {
    return [...this.#bySubject.values()].reduce((sum, facts) => sum + 1 + facts.size, 0);
  }

  add(subject: string, ...facts: (string | false | undefined)[]): this {
    if (!this.#bySubject.has(subject)) this.#bySubject.set(subject, new Set());
    for (const fact of facts) if (fact) this.#bySubject.get(subject).add(fact);
    return this;
  }

  /** What of these facts is no longer so. */
  lostIn(present: Facts): string[] {
    return [...this.#bySubject].flatMap(([subject, facts]) => {
      const kept = present.#bySubject.get(subject);
      if (!kept) return [`${subject} is gone`];
      return [...facts].filter((fact) => !kept.has(fact)).map((fact) => `${subject} has lost ${fact}`);
    });
  }

  /** Adds these facts to an area's list. Nothing ever leaves it. */
  record(area: string): void {
    const all = Facts.recorded(area);
    for (const [subject, facts] of this.#bySubject) all.add(subject, ...facts);
    const lines = [...all.#bySubject].map(([subject, facts]) =>
      facts.size > 0 ? subject + AFTER_SUBJECT + [...facts].sort().join(BETWEEN) : subject,
    );
    writeFileSync(fileOf(area), `${lines.sort().join('\n')}\n`);
  }
}

/** As facts, each number of arguments that a call may have. */
export function arities(least: number, most: number): string[] {
  return Array.from({ length: most - least + 1 }, (_, extra) => `arity ${least + extra}`);
}
