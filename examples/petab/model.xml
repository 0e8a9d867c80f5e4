<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="lynx_and_hare">
    <listOfCompartments>
      <compartment id="forest" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="hares" compartment="forest" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="lynxes" compartment="forest" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="birth" value="1" constant="true"/>
      <parameter id="predation" value="1" constant="true"/>
      <parameter id="death" value="1" constant="true"/>
      <parameter id="conversion" value="1" constant="true"/>
    </listOfParameters>
    <listOfRules>
      <rateRule variable="hares">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <times/>
            <apply>
              <minus/>
              <ci> birth </ci>
              <apply>
                <times/>
                <ci> predation </ci>
                <ci> lynxes </ci>
              </apply>
            </apply>
            <ci> hares </ci>
          </apply>
        </math>
      </rateRule>
      <rateRule variable="lynxes">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <times/>
            <apply>
              <minus/>
              <apply>
                <times/>
                <ci> conversion </ci>
                <ci> hares </ci>
              </apply>
              <ci> death </ci>
            </apply>
            <ci> lynxes </ci>
          </apply>
        </math>
      </rateRule>
    </listOfRules>
  </model>
</sbml>
