export interface Sample {
  /** Where it differs from the family's, as for the parts of a histogram. */
  metricName?: string;
  labels: Record<string, string>;
  value: number;
}

/** One metric with all its series, in the form in which prom-client writes it out. */
export interface Family {
  name: string;
  help: string;
  type: 'counter' | 'gauge' | 'histogram';
  values: Sample[];
}

/** Every label's values come from a list that is fixed in the code, never from a client. Tenants are the exception. */
export function by(label: string, values: Readonly<Record<string, number>>, others: Sample['labels'] = {}): Sample[] {
  return Object.entries(values).map(([name, value]) => ({ labels: { ...others, [label]: name }, value }));
}

export function family(type: Family['type'], name: string, help: string, value: number | Sample[]): Family {
  return { name: `shoal_${name}`, help, type, values: typeof value === 'number' ? [{ labels: {}, value }] : value };
}

export function counter(name: string, help: string, value: number | Sample[]): Family {
  return family('counter', `${name}_total`, help, value);
}

export function gauge(name: string, help: string, value: number | Sample[]): Family {
  return family('gauge', name, help, value);
}
