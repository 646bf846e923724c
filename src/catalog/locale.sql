-- How this database encodes and orders text. The columns differ between versions.
SELECT json_build_object(
  'encoding', pg_encoding_to_char(encoding), 'collate', datcollate, 'ctype', datctype,
  'provider', coalesce(to_jsonb(d) ->> 'datlocprovider', 'c'),
  'name', coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale'),
  'rules', to_jsonb(d) ->> 'daticurules',
  'version', to_jsonb(d) ->> 'datcollversion',
  -- Two systems can give one locale name different meanings, so see what it does.
  'sample', (
    SELECT md5(string_agg(upper(word) || lower(word) || initcap(word), ' ' ORDER BY word))
    FROM unnest(string_to_array('a,A,b,B,a b,ab,a-b,_a,a_,1-1,11,10,9,ch,cz,i,I,aa,z,Z', ',')
      || CASE WHEN getdatabaseencoding() = 'UTF8' THEN
        string_to_array(convert_from('\xc3a42cc3852cc3a92cc39f2cc4b02cc4b12cd0af2cceb12ce4b8ad', 'UTF8'), ',')
      END) word))
FROM pg_database d WHERE datname = current_database()
